"""A program that follows the released manual keeps working: all that `released_surface.txt` lists is still there.

An entry leaves that list only with its step in docs/upgrading.md. At a release, add what the manual has gained.
"""

import inspect
import json
import operator
import pkgutil
import re
import subprocess
import sys
import typing
from pathlib import Path

import numpy as np
import pytest
import typer
from pydantic import BaseModel
from support import scrflow_json

import scrflow
from scrflow import actuarial, pipeline
from scrflow.deploy.settings import ClusterSettings
from scrflow.pipeline import job
from scrflow.pipeline.cli import app
from scrflow.pipeline.loading.model_files import files_schema
from scrflow.pipeline.methods import METHODS
from scrflow.tasks.models import BUILT_IN

LISTED = Path(__file__).with_name("released_surface.txt").read_text("utf-8")
ENTRIES = [entry for entry in re.sub(r"\n +", " ", LISTED).splitlines() if entry and not entry.startswith("#")]
CALLS = [entry for entry in ENTRIES if ": " not in entry]
RELEASED = {
    (owner, name)
    for owners, names in (entry.split(": ") for entry in ENTRIES if ": " in entry)
    for owner in owners.split(", ")
    for name in names.split()
}
TINY_JOB = '[model]\nname = "put"\n[method]\nname = "exact"\nouter = 1024\n[cluster]\nkind = "inline"\n'


def broken_arguments(shown, function):
    """Those that a call, written as the manual shows it, could no longer give or leave out."""
    old, new = (inspect.signature(one).parameters for one in (shown, function))
    broken = [name for name, p in new.items() if name not in old and p.default is p.empty and p.kind != p.VAR_KEYWORD]
    for place, (name, before) in enumerate(old.items()):
        if before.kind == before.VAR_KEYWORD:
            is_kept = any(p.kind == p.VAR_KEYWORD for p in new.values())
        elif (now := new.get(name)) is None:
            is_kept = False
        else:
            is_in_place = now.kind == now.POSITIONAL_OR_KEYWORD and list(new).index(name) == place
            is_kept = (is_in_place or before.kind == before.KEYWORD_ONLY) and before.default in (now.default, now.empty)
        if not is_kept:
            broken.append(name)
    return broken


def attributes(folder):
    rates = actuarial.HullWhite(actuarial.Curve("flat", [5], [0.02]), 0.1, 0.01)
    generator = actuarial.ScenarioGenerator(rates, years=2, steps_per_year=1)
    table = generator.table(np.random.default_rng(1).standard_normal((generator.today_dimension, 1000)))
    market = actuarial.Market(actuarial.Vasicek(0.1, 0.003, 0.01), 0.2)
    objects = {
        "Result": scrflow.Result,
        "Study": (study := scrflow.study(folder / "job.toml", 2, store=folder / "study.zarr")),
        "ScenarioGenerator": generator,
        "ScenarioGenerator.table()": table,
        "ScenarioGenerator.martingale_test()": generator.martingale_test(table),
        "driver_space()": actuarial.driver_space({"a": {"base": 0.0, "distribution": "normal", "deviation": 1.0}}),
        "Market.step()": market.step(0.02, 1.0, np.zeros((3, 1))),
    }
    yield from ((owner, name) for owner, found in objects.items() for name in dir(found))
    yield from keys_of("study", study.to_dict())
    for error in (scrflow.InputError, scrflow.RunError):
        yield from ((f"{error.__name__} is", base.__name__) for base in error.__mro__)


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield "scrflow", name
        for parameter in command.params:
            spellings = [word if word.startswith("-") else word.upper() for word in parameter.opts]
            yield from ((f"scrflow {name}", spelling) for spelling in spellings)
            if parameter.required:
                yield f"scrflow {name} needs", spellings[0]


def inside(owner, kind):
    """The keys, at any depth, of a job's table or of a part of a result, and the choices of each."""
    if typing.get_origin(kind) is typing.Literal:
        yield from ((f"{owner} is", json.dumps(choice)) for choice in typing.get_args(kind))
    elif inspect.isclass(kind) and issubclass(kind, BaseModel):
        for key, field in kind.model_fields.items():
            if not field.exclude:
                yield owner, key
                if field.is_required():
                    yield f"{owner} needs", key
                yield from inside(f"{owner}.{key}", field.annotation)
    elif ".risks.risks." in owner:  # they nest without end
        return
    elif typing.is_typeddict(kind) or kind in (scrflow.Result, scrflow.Comparison):
        for key, part in typing.get_type_hints(kind).items():
            yield owner, key
            yield from inside(f"{owner}.{key}", part)
    else:
        yield from (pair for part in typing.get_args(kind) for pair in inside(owner, part))


def job_keys():
    tables = {"job": job.Top, "files": job.FileKeys, "risk": job.Risk, "capital": job.CapitalTable}
    tables |= {"output": job.Output, "cluster": ClusterSettings}
    tables |= {f"method {name}": pkgutil.resolve_name(entry.location) for name, entry in METHODS.items()}
    for name, schema in tables.items():
        yield from inside(name, schema)
    for name, location in BUILT_IN.items():
        for schema in (pkgutil.resolve_name(location), files_schema(name)):
            yield from inside(f"model {name}", schema)


def keys_of(owner, value):
    for key, item in value.items() if isinstance(value, dict) else ():
        yield owner, key
        yield from keys_of(f"{owner}.{key}", item)
    for item in value if isinstance(value, list) else ():
        yield from keys_of(owner, item)


@pytest.fixture(scope="module")
def surface(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("surface")).joinpath("job.toml").write_text(TINY_JOB)
    fields = *inside("result", scrflow.Result), *inside("comparison", scrflow.Comparison)
    checked = keys_of("check", scrflow_json("check", "job.toml", cwd=folder))
    return {*attributes(folder), *flags(), *job_keys(), *fields, *checked}


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.partition("(")[0])
def test_a_released_call_still_works(call):
    name, _, arguments = call.removesuffix(")").partition("(")
    assert broken_arguments(eval(f"lambda {arguments}: None"), operator.attrgetter(name)(scrflow)) == []


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda job, store=None, more=1, *, csv=False, other=2: None, []),
        (lambda job, where=None, *, csv=False: None, ["store"]),
        (lambda job, more=1, store=None, *, csv=False: None, ["store"]),
        (lambda job, *, store=None, csv=False: None, ["store"]),
        (lambda job, store, *, csv=False: None, ["store"]),
        (lambda job, store=None, *, csv=True: None, ["csv"]),
        (lambda job, store=None, *, csv=False, more: None, ["more"]),
    ],
)
def test_a_change_that_breaks_a_call_is_seen(function, broken):
    assert broken_arguments(lambda job, store=None, *, csv=False: None, function) == broken


def test_every_released_name_is_still_there(surface):
    assert sorted((owner, name) for owner, name in RELEASED - surface if not owner.endswith(" needs")) == []


def test_no_released_table_or_command_requires_more(surface):
    needs = {f"{owner} needs" for owner, _ in RELEASED}
    assert sorted((owner, name) for owner, name in surface - RELEASED if owner in needs) == []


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
