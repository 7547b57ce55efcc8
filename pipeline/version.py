"""Which scrflow this is."""

import functools
import hashlib
import importlib.util
from pathlib import Path

VERSION = "0.3.0"

WORKER_MODULES = ("scrflow.pipeline.runtime.warm_up",)
"""What a local cluster imports once, ahead of its workers."""


@functools.cache
def build() -> str:
    """The version, and a digest of the code that workers run: two checkouts can share a version."""
    digest = hashlib.sha256()
    for package in ("pipeline", "storage", "tasks"):
        spec = importlib.util.find_spec(f"scrflow.{package}")
        assert spec is not None and spec.origin is not None
        for source in sorted(Path(spec.origin).parent.rglob("*.py"), key=Path.as_posix):
            digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return f"{VERSION} (code {digest.hexdigest()[:10]})"
