"""Says when the cap on numba in pyproject.toml can rise.

`tasks/compiled/` uses interfaces of numba that are not public. To raise the cap, install the new numba and run this
file: each failure names an interface that has gone or changed. Then run tests/tasks, which checks the numbers.
The names are read from the source, which is not imported for that, so a new use is checked without being listed.
"""

import ast
import inspect
import pickle
import pkgutil
from pathlib import Path

import numba
import numpy as np
import pytest

SOURCES = sorted((Path(__file__).parents[3] / "tasks" / "compiled").glob("*.py"))

OBJECTS = {
    "context": "numba.core.registry.cpu_target.target_context",
    "context.can_convert": "numba.core.registry.cpu_target.typing_context.can_convert",
    "builder": "llvmlite.ir.IRBuilder",
    "result": "numba.core.imputils._IternextResult",
    "codegen": "numba.core.codegen.JITCPUCodegen",
}
"""What numba hands to our functions, by the name that they give it."""

OVERRIDDEN = {
    "numba.core.compiler.CompilerBase.compile_extra": 2,
    "numba.core.compiler.CompilerBase.define_pipelines": 1,
    "numba.core.lowering.Lower.pre_lower": 1,
    "numba.core.types.Type.can_convert_from": 3,
}
"""With the number of arguments. If numba renamed one of these, ours would silently never be called."""


def names_used(source):
    """In full: what the file imports from numba and llvmlite, and each attribute that it takes of those."""
    nodes = list(ast.walk(ast.parse(source.read_text("utf-8"))))
    imported = {
        alias.asname or alias.name: f"{node.module}.{alias.name}"
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("numba", "llvmlite"))
        for alias in node.names
    }
    yield from imported.values()
    known = OBJECTS | imported | {"numba": "numba"}
    for node in nodes:
        if isinstance(node, ast.Attribute):
            first, *rest = ast.unparse(node).split(".")
            if ast.unparse(node) in known:
                yield known[ast.unparse(node)]
            elif first in known and all(map(str.isidentifier, rest)):
                yield ".".join([known[first], *rest])


def exists(name):
    try:
        pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return False
    return True


def test_every_name_that_is_used_is_still_there():
    used = {name: source.name for source in SOURCES for name in names_used(source)}
    assert {"numba.core.compiler.CompileResult._rebuild", f"{OBJECTS['context']}.make_helper"} <= used.keys()
    gone = [f"{name}, used in {source}" for name, source in used.items() if not exists(name)]
    assert not gone, f"numba {numba.__version__} has no " + "; no ".join(gone)


@pytest.mark.parametrize("name", OVERRIDDEN)
def test_an_overridden_method_is_still_there(name):
    assert len(inspect.signature(pkgutil.resolve_name(name)).parameters) == OVERRIDDEN[name], f"{name} has changed"


def test_a_dispatcher_asks_no_more_of_its_cache_than_ours_has():
    from scrflow.tasks.compiled.cache import KernelCache

    dispatcher = numba.njit(lambda: 0)
    assert hasattr(dispatcher, "_cache"), "Dispatcher._cache has gone, so no kernel would be kept on disk"
    asked = pkgutil.resolve_name("numba.core.caching._Cache").__abstractmethods__ - {"enable", "disable"}
    assert asked <= set(dir(KernelCache)), "numba.core.caching._Cache has a new method"


@pytest.fixture(scope="module")
def doubled():
    """A kernel with a loop over lanes, as numba compiled it."""
    from scrflow.tasks.compiled.jit import kernel
    from scrflow.tasks.compiled.loops import lanes

    @kernel
    def double(x):
        for j in lanes(x.size):
            x[j] *= 2.0

    double.compile(signature := (numba.float64[::1],))
    return double.overloads[signature]


def test_our_lowering_still_takes_the_place_of_numbas(doubled):
    code = doubled.library.get_llvm_str()
    assert '"prefer-vector-width"="512"' in code, "NativeLowering.lowering_class or Lower.function no longer applies"
    assert "alignstack=64" in code, "llvmlite's FunctionAttributes.alignstack no longer applies"


def test_machine_code_can_still_be_saved_and_loaded(doubled):
    """The cache's own steps. It passes over any error in them, and every run would then compile afresh."""
    from numba.core import compiler, serialize

    assert doubled.library.has_dynamic_globals is False
    assert doubled.signature.args and doubled.codegen.magic_tuple()
    parts = pickle.loads(serialize.dumps(doubled._reduce()))
    x = np.arange(20.0)
    compiler.CompileResult._rebuild(doubled.target_context, *parts).entry_point(x)
    assert x.tolist() == list(range(0, 40, 2)), "CompileResult._reduce and _rebuild no longer give the same function"
