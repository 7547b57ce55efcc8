"""What must stay the same for blocks of two runs to belong together."""

from typing import Any

from scrflow.pipeline.job import Job
from scrflow.pipeline.recipe import DATA, SOURCE, Recipe
from scrflow.pipeline.tables import shown, to_json
from scrflow.pipeline.version import NUMERICS
from scrflow.storage.store import STUDY, RunStore
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.probe import changed_answers

_ONLY_ASK_FOR_MORE = {"outer", "samples", "budget", "tolerance", "threshold", "today_paths", "block_paths"}
_ONLY_ASK_FOR_MORE |= {"forecast", "validation", "what_if", "surfaces"}  # questions to a stored fit


def _flatten(value: Any, key: str) -> dict[str, Any]:
    if not isinstance(value, dict) or not value:
        return {key: to_json(value)}
    return {k: v for name, item in value.items() for k, v in _flatten(item, f"{key}.{name}").items()}


def fingerprint(job: Job, recipe: Recipe) -> dict[str, Any]:
    """Files count by their content, so a job's folder can move."""
    tables = job.to_dict()
    model = tables["model"]
    if "factory" in model:
        model["factory"] = f"{recipe.module}:{recipe.attribute}"
    method = {key: value for key, value in tables["method"].items() if key not in _ONLY_ASK_FOR_MORE}
    marks = {"numerics": NUMERICS, "seed": tables["seed"], "risk.horizon": tables["risk"]["horizon"]}
    marks |= _flatten(model, "model") | _flatten(method, "method") | {"output.keep": tables["output"]["keep"]}
    names = [file["name"] for file in recipe.files.values()]
    named = {f"model.{parameter}" for parameter in recipe.named(DATA)}
    return {key: mark for key, mark in marks.items() if key not in named and mark not in names} | recipe.digests()


def study_fingerprint(recipe: Recipe) -> dict[str, Any]:
    """The cases of a study need share only their files."""
    return {STUDY: True, "numerics": NUMERICS} | recipe.digests()


def _difference(key: str, stored: Any, given: Any) -> str:
    if key.startswith((SOURCE, DATA)):
        kind, _, name = key.partition(":")
        what = f"the model's source file {name}" if kind + ":" == SOURCE else f"the input file of model.{name}"
        return f"{what} {'is new' if stored is None else 'is gone' if given is None else 'has changed'}"
    if key == "numerics":
        return f"the store was computed with version {stored} of scrflow's numerics, and this is version {given}"
    before, now = ("not set" if value is None else shown(value) for value in (stored, given))
    return f"{key} is {before} in the store, and {now} in the job"


def require_same(store: RunStore, marks: dict[str, Any], answers: dict[str, list[float]]) -> None:
    stored = store.manifest.fingerprint
    keys = [key for key in {**stored, **marks} if stored.get(key) != marks.get(key)]
    if STUDY in keys:
        raise InputError(f"A study and a single run cannot share the store {store.files.location}. Name another.")
    for table in ("model", "method"):  # another name makes the table's other keys beside the point
        if f"{table}.name" in keys:
            keys = [k for k in keys if k in (f"{table}.name", "model.factory") or not k.startswith(f"{table}.")]
    differences = [_difference(key, stored.get(key), marks.get(key)) for key in keys]
    if not differences and not store.manifest.is_study and (parts := changed_answers(answers, store.manifest.answers)):
        differences = [
            f"the model gives other results than it did, in {', '.join(parts)}: "
            "has a file that it reads or a package that it uses changed?"
        ]
    if differences:
        listed = "".join(f"\n  - {difference}" for difference in differences)
        raise InputError(
            f"The store {store.files.location} holds a different run, and was left as it is:{listed}\n"
            "Name a new store with --store, or undo the change."
        )
