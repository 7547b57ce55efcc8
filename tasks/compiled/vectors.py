"""Lets compiled code use 512-bit vectors where they exist. On Intel's processors, LLVM keeps to 256 by default.

Every function needs the setting for itself, since a loop is vectorised before it is inlined in a kernel.
The stack is aligned for them too: one process in twenty would else keep a vector across two pages, and be 40% slower.
"""

from typing import Any

from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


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


class WideCompiler(CompilerBase):  # type: ignore[misc]
    """numba's own steps, with that one changed."""

    def define_pipelines(self) -> list[Any]:
        steps = DefaultPassBuilder.define_nopython_pipeline(self.state)
        steps.passes = [(_WideLowering if step is NativeLowering else step, about) for step, about in steps.passes]
        steps.finalize()
        return [steps]
