"""The one recipe by which every kernel is compiled.

No fast-math flag is set. A multiply and an add fuse only where the source says `fma`, so a loop's
vector body and its scalar remainder round alike, and a number does not depend on its place in a tile.

Compiled code uses 512-bit vectors where they exist. On Intel's processors, LLVM keeps to 256 by default.
Every function needs the setting for itself, since a loop is vectorised before it is inlined in a kernel.
The stack is aligned for them too: one process in twenty would else keep a vector across two pages, and be 40% slower.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from numba.core import config, types
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.extending import intrinsic

from scrflow.tasks.compiled.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _WideLower(Lower):  # type: ignore[misc]
    def pre_lower(self) -> None:
        super().pre_lower()
        # llvmlite's own `add` accepts only attributes without a value.
        set.add(self.function.attributes, '"prefer-vector-width"="512"')
        self.function.attributes.alignstack = 64


@register_pass(mutates_CFG=True, analysis_only=False)
class _WideLowering(NativeLowering):  # type: ignore[misc]
    _name = "scrflow_wide_lowering"
    lowering_class = _WideLower


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Kernels cannot run as plain Python, so NUMBA_DISABLE_JIT is left to apply to the user's functions alone."""
    with global_compiler_lock:
        asked, config.DISABLE_JIT = config.DISABLE_JIT, 0
        try:
            yield
        finally:
            config.DISABLE_JIT = asked


class _Compiler(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        """numba's own steps, with the wide lowering in place of its own."""
        steps = DefaultPassBuilder.define_nopython_pipeline(self.state)
        steps.passes = [(_WideLowering if step is NativeLowering else step, about) for step, about in steps.passes]
        steps.finalize()
        return [steps]

    def compile_extra(self, function: Any) -> Any:
        with _jit_enabled():  # for the parts of numba that a kernel calls, which are compiled with it
            return super().compile_extra(function)


_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": _Compiler}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and keep the machine code on disk."""
    with _jit_enabled():
        compiled = numba.njit(**_OPTIONS)(function)
    compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile a function into each kernel that calls it: a call would stop vectorisation."""
    with _jit_enabled():
        return cast(Function, numba.njit(**_OPTIONS, forceinline=True)(function))


def _reversed_bits(_: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitreverse(arguments[0])

    return types.uint32(types.uint32), emit


reversed_bits: Callable[[Any], Any] = intrinsic(_reversed_bits)
"""A 32-bit word, back to front."""
