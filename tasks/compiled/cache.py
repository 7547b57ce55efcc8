"""A disk cache of compiled kernels that cannot serve stale code and cannot stop a run.

numba's own cache misses edits to inlined functions in other files, raises on a read-only home folder
or a truncated index, and shares one index between racing processes. Here an entry is one checksummed
file, named after all that it depends on, and any trouble means compiling again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import compiler, serialize
from numba.core.runtime import rtsys

_DIGEST_BYTES = 32
_IMPORT = re.compile(rb"^ *from scrflow\.tasks([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_TASKS = Path(__file__).parent.parent


@functools.cache
def _source(module: str) -> bytes:
    """Of a module under `tasks`, named as in ".models.put". Empty if that names something else."""
    stem = _TASKS.joinpath(*module.split("."))
    files = [file for file in (stem / "__init__.py", stem.with_name(f"{stem.name}.py")) if file.is_file()]
    return files[0].read_bytes() if files else b""


@functools.cache
def _sources_digest(module: str) -> str:
    """Of a kernel's module and of all that it imports from `tasks`, however indirectly."""
    reached, waiting = set(), [module.removeprefix("scrflow.tasks")]
    while waiting:
        if (name := waiting.pop()) not in reached:
            reached.add(name)
            for package, names in _IMPORT.findall(_source(name)):
                waiting += [package.decode(), *(f"{package.decode()}.{n}" for n in re.findall(r"\w+", names.decode()))]
    sources = b"".join(map(_source, sorted(reached)))
    return hashlib.sha256(f"{sys.version} {numba.__version__}".encode() + sources).hexdigest()


def private_folder(name: str) -> Path:
    """Entries are machine code, so only a folder that no other user can write is trusted."""
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(home) / "scrflow" / name
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    found = folder.stat()
    if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022):
        raise PermissionError(f"{folder} is not private")
    return folder


class KernelCache:
    """The interface that a numba dispatcher asks of its cache."""

    cache_path = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module = function.__module__
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _entry(self, signature: Any, codegen: Any) -> Path:
        if not self._module.startswith("scrflow.tasks."):
            raise LookupError(f"the sources of {self._name} are not known")
        depends_on = (_sources_digest(self._module), signature, codegen.magic_tuple(), numba.config.BOUNDSCHECK)
        return private_folder("kernels") / f"{self._name}-{hashlib.sha256(repr(depends_on).encode()).hexdigest()[:24]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            entry = self._entry(signature, context.codegen()).read_bytes()
            digest, payload = entry[:_DIGEST_BYTES], entry[_DIGEST_BYTES:]
            if hashlib.sha256(payload).digest() != digest:
                return None
            # Machine code needs only numba's allocator, not the compiler, which is slow to import.
            rtsys.initialize(context)
            return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        except Exception:
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            if compiled.library.has_dynamic_globals:
                return
            entry = self._entry(compiled.signature.args, compiled.codegen)
            payload = serialize.dumps(compiled._reduce())
            with tempfile.NamedTemporaryFile(dir=entry.parent, delete=False) as file:
                file.write(hashlib.sha256(payload).digest() + payload)
            Path(file.name).replace(entry)

    def flush(self) -> None:
        """Entries are never stale, so there is nothing to drop."""
