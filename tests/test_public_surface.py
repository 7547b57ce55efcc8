"""A program written against a release keeps working: all that was released is still there, with the same meaning.

`released_surface.txt` lists it, and no line is ever removed.
At a release, add the new ones with: python tests/test_public_surface.py
"""

import inspect
import pkgutil
import subprocess
import sys
import typing
from pathlib import Path

import typer
from pydantic import BaseModel
from support import scrflow_json

import scrflow
from scrflow import pipeline
from scrflow.deploy.settings import ClusterSettings
from scrflow.pipeline import actuarial, job
from scrflow.pipeline.cli import app
from scrflow.pipeline.loading.model_files import files_schema
from scrflow.pipeline.methods import METHODS
from scrflow.tasks.models import BUILT_IN

RELEASED = Path(__file__).with_name("released_surface.txt")
TINY_JOB = '[model]\nname = "put"\n[method]\nname = "exact"\nouter = 1024\n[cluster]\nkind = "inline"\n'


def arguments(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    yield f"{name} needs {[p.name for p in parameters if p.default is p.empty]}"
    for place, parameter in enumerate(parameters):
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        is_placed = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        yield f"{name} takes {parameter.name}{default}" + (f" in place {place}" if is_placed else "")


def python_names():
    for module in (pipeline, actuarial):
        for name in module.__all__:
            found, full = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(found) and issubclass(found, Exception):
                yield from (f"{full} is a {base.__name__}" for base in found.__mro__)
                continue
            yield from arguments(full, found)
            for member in dir(found) if inspect.isclass(found) else ():
                if not member.startswith("_"):
                    part = getattr(found, member)
                    yield from arguments(f"{full}.{member}", part) if callable(part) else [f"{full}.{member}"]


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"scrflow {name} needs {[parameter.opts[0] for parameter in command.params if parameter.required]}"
        yield from (f"scrflow {name} {flag}" for parameter in command.params for flag in parameter.opts)


def inside(name, kind):
    """The keys, at any depth, of a job's table or of a part of the result, and the choices of each."""
    if typing.get_origin(kind) is typing.Literal:
        yield from (f"{name} may be {choice!r}" for choice in typing.get_args(kind))
    elif inspect.isclass(kind) and issubclass(kind, BaseModel):
        for key, field in kind.model_fields.items():
            if not field.exclude:
                yield f"{name}.{key}"
                if not field.is_required():
                    yield f"{name}.{key} is optional"
                yield from inside(f"{name}.{key}", field.annotation)
    elif typing.is_typeddict(kind) or kind is pipeline.Result:
        for key, part in typing.get_type_hints(kind).items():
            yield f"{name}.{key}"
            yield from inside(f"{name}.{key}", part)
    else:
        yield from (line for part in typing.get_args(kind) for line in inside(name, part))


def job_keys():
    tables = {"job": job.Top, "risk": job.Risk, "output": job.Output, "cluster": ClusterSettings}
    tables |= {f"method {name}": pkgutil.resolve_name(entry.location) for name, entry in METHODS.items()}
    for name, schema in tables.items():
        yield from inside(name, schema)
    for name, location in BUILT_IN.items():
        for schema in (pkgutil.resolve_name(location), files_schema(name)):
            yield from inside(f"model {name}", schema)


def keys_of(name, value):
    for key, item in value.items() if isinstance(value, dict) else ():
        yield f"{name}.{key}"
        yield from keys_of(f"{name}.{key}", item)
    for item in value if isinstance(value, list) else ():
        yield from keys_of(name, item)


def json_fields(folder):
    yield from inside("result", pipeline.Result)
    (folder / "job.toml").write_text(TINY_JOB)
    for command in (
        "run job.toml",
        "status job.zarr",
        "verify job.zarr",
        "check job.toml",
        "study job.toml --repeats 2",
    ):
        yield from keys_of(f"{command.split()[0]} --json", scrflow_json(*command.split(), cwd=folder))


def surface(folder):
    return {*python_names(), *flags(), *job_keys(), *json_fields(folder)}


def test_all_that_was_released_is_still_there(tmp_path):
    assert sorted(set(RELEASED.read_text("utf-8").splitlines()) - surface(tmp_path)) == []


def test_the_top_package_has_the_public_names_and_loads_nothing_heavy():
    assert all(getattr(scrflow, name) is getattr(pipeline, name) for name in pipeline.__all__)
    assert scrflow.actuarial is actuarial
    program = "import sys, scrflow; print(scrflow.__version__, *sys.modules)"
    version, *modules = subprocess.check_output([sys.executable, "-P", "-c", program], text=True).split()
    assert version[0].isdigit() and not {"numpy", "numba", "dask", "pydantic"}.intersection(modules)


def test_the_building_blocks_import_by_their_short_name():
    program = (
        "from scrflow.actuarial import Curve; import scrflow.actuarial, scrflow.pipeline.actuarial as home;"
        "assert scrflow.actuarial is home and Curve is home.Curve"
    )
    subprocess.run([sys.executable, "-P", "-c", program], check=True)


if __name__ == "__main__":
    import tempfile

    with tempfile.TemporaryDirectory() as scratch:
        lines = {*RELEASED.read_text("utf-8").splitlines(), *surface(Path(scratch))}
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(lines)), "utf-8")
