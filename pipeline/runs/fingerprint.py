"""What must stay the same for blocks of two runs to belong together."""

import contextlib
import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from scrflow.pipeline.job import Job
from scrflow.pipeline.loading.model_files import may_change
from scrflow.pipeline.loading.own_model.shipment import DATA, FILE, FOLDER, SOURCE
from scrflow.pipeline.loading.recipe import ARRAYS, Recipe
from scrflow.pipeline.loading.unit_copy import is_same_external
from scrflow.pipeline.runs.same_files import described, file_differences
from scrflow.pipeline.schema.corrections import ModelCode, corrections_for, unknown_corrections
from scrflow.pipeline.schema.order import ORDER, dotted, from_first_difference, is_reordered, orders
from scrflow.pipeline.schema.tables import shown
from scrflow.pipeline.schema.values import from_json, is_text_table, to_json
from scrflow.storage.store.hidden import COMMAND, has_mark, is_hidden, with_stand_ins
from scrflow.storage.store.manifest import STUDY, Manifest
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.contract.probe import changed_answers
from scrflow.tasks.errors import InputError
from scrflow.tasks.stored import Document

_FIRST_NUMERICS = {"numerics": 1}  # format 1 has this mark; what has changed since is in the corrections
_INPUTS = (SOURCE, DATA, FILE, FOLDER)
_SAME_READING = 1e-5  # relative; leaves room for what is fitted to a file, on another processor


def _flatten(value: Any, key: str, join: Callable[[str, str], str] = "{}.{}".format) -> Document:
    if not is_text_table(value) or not value:
        return {key: to_json(value)}
    return {k: v for name, item in value.items() for k, v in _flatten(item, join(key, name), join).items()}


def fingerprint(job: Job, recipe: Recipe) -> Document:
    """Files count by their content, so a job's folder can move."""
    tables = with_stand_ins(job.to_dict())
    model = tables["model"]
    if "factory" in model:
        model["factory"] = f"{recipe.module}:{recipe.attribute}"
    method = {key: value for key, value in tables["method"].items() if key not in job._method.may_change}
    marks = _FIRST_NUMERICS | {"seed": tables["seed"], "risk.horizon": tables["risk"]["horizon"]}
    marks |= _flatten(model, "model") | _flatten(method, "method") | {"output.keep": tables["output"]["keep"]}
    names = [file["name"] for file in recipe.files.values()]
    named = {f"model.{parameter}" for parameter in (*recipe.named(DATA), *recipe.files)}
    named |= {key for key, mark in marks.items() if key.endswith(".file") and mark in names}
    return {key: mark for key, mark in marks.items() if key not in named} | orders(to_json(model)) | recipe.digests()


def study_fingerprint(recipe: Recipe) -> Document:
    """The cases of a study need share only their files."""
    return {STUDY: True} | _FIRST_NUMERICS | recipe.digests()


def with_new_defaults(stored_job: Document) -> Document:
    """A stored job, with the defaults of the keys that were added to scrflow since it was written."""
    try:
        tables = to_json(Job(**from_json(stored_job)).to_dict())
    except InputError:  # a value is no longer accepted, so the job at hand differs in any case
        return stored_job
    return _merged(tables, stored_job)


def _merged(defaults: Document, given: Document) -> Document:
    inner = {
        k: _merged(defaults[k], v)
        for k, v in given.items()
        if isinstance(v, dict) and isinstance(defaults.get(k), dict)
    }
    return defaults | given | inner


def _stored_marks(manifest: Manifest, marks: Document) -> Document:
    """A key that the store lacks has its default, and an order that it lacks is that of its job."""
    if manifest.is_study or marks.keys() <= manifest.fingerprint.keys():
        return manifest.fingerprint
    defaults = _flatten(from_json(with_new_defaults(manifest.job)), "")
    lacking = {key: defaults[f".{key}"] for key in marks if f".{key}" in defaults}
    return lacking | orders(manifest.job["model"]) | manifest.fingerprint


def _difference(key: str, stored: Any, given: Any) -> str:
    if key.startswith(_INPUTS):
        return f"{described(key)} {'is new' if stored is None else 'is gone' if given is None else 'has changed'}"
    if key.startswith(ORDER):
        return "the {} is {} in the store, and {} in the job".format(key, *from_first_difference(stored, given))
    before, now = ("not set" if value is None else shown(from_json(value)) for value in (stored, given))
    if before == now or (key == COMMAND and is_hidden(stored) and is_hidden(given)):
        return f"{key} differs from the store's"
    return f"{key} is {before} in the store, and {now} in the job"


def _own_models_marks(manifest: Manifest, recipe: Recipe, stored: Document, marks: Document) -> list[Document]:
    """Both sets of marks without the files, which are compared apart, and with the parameters that name none."""
    old, new = from_json(manifest.model.recipe["parameters"]), recipe.parameters
    files = {f"model.{name}" for name in recipe.named(DATA) if DATA + name in manifest.inputs}
    both = []
    for found, parameters in ((stored, old), (marks, new)):
        given = {} if manifest.is_study or not parameters else _flatten(parameters, "model", dotted)
        kept = {k: v for k, v in found.items() if k == "model.factory" or not k.startswith(("model.", ORDER, *_INPUTS))}
        kept |= orders({"factory": ""} | to_json(parameters)) if given else {}
        both.append(kept | {key: value for key, value in given.items() if key.replace('"', "") not in files})
    return both


def _differs(key: str, stored: Document, marks: Document, *, is_own: bool) -> bool:
    """A user's model that is not given a parameter has its own default, which need not be None."""
    if key.startswith(ORDER):
        return is_reordered(stored.get(key), marks.get(key))
    is_one_sided = is_own and key.startswith("model.") and (key in stored) != (key in marks)
    return is_one_sided or stored.get(key) != marks.get(key)


def _same_numbers(one: bytes, other: bytes) -> bool:
    """Of two groups of arrays. Their text names the file, which may have moved."""
    old, new = (
        {name: array for name, array in np.load(io.BytesIO(data)).items() if array.dtype.kind != "U"}
        for data in (one, other)
    )
    if ("probabilities" in old) != ("probabilities" in new):  # a sample in one reading, and quantiles in the other
        return False
    return all(
        old[name].shape == new[name].shape and np.allclose(old[name], new[name], rtol=_SAME_READING, atol=1e-9)
        for name in old.keys() & new.keys()
    )


def _require_same_reading(store: RunStore, recipe: Recipe) -> None:
    """Formats 1 and 2 may have misread the same files. Workers use the store's reading, so the two would mix."""
    groups = {name: data for name, data in recipe.named(ARRAYS).items() if not may_change(recipe.name, ARRAYS + name)}
    if not groups:
        return
    try:
        stored = store.inputs()
    except InputError:  # damaged, and about to be mended from the files
        return
    pairs = {group: (stored.get(ARRAYS + group, data), data) for group, data in groups.items()}
    if changed := [group for group, (old, new) in pairs.items() if old != new and not _same_numbers(old, new)]:
        raise InputError(
            f"The store {store.files.location} was computed from another reading of the same files, and was left as "
            f"it is. The numbers differ in: {', '.join(changed)}. An earlier scrflow probably misread a file, so do "
            "not rely on that store's results. Name a new store with --store."
        )


def _is_same_unit(store: RunStore, recipe: Recipe, key: str) -> bool:
    """A unit's digest rests on its fingerprint, which changed when its command was hidden."""
    if found := re.fullmatch(rf"{DATA}units\.(.+)\.store", key):
        name = f"{ARRAYS}unit {found[1]}"
        with contextlib.suppress(InputError, KeyError):  # the store's copy is damaged, or one of them lacks the unit
            return is_same_external(store.inputs()[name], recipe.inputs[name])
    return False


def _has_another_command(manifest: Manifest, recipe: Recipe) -> bool:
    """The fingerprint has only a few digits of it."""
    command, mark = recipe.parameters.get("command"), manifest.marks.get(COMMAND)
    return mark is not None and not is_hidden(command) and not has_mark(command, mark)


def require_same(store: RunStore, recipe: Recipe, marks: Document, answers: dict[str, list[float]]) -> None:
    manifest = store.manifest
    if later := unknown_corrections(manifest.corrections):
        raise InputError(
            f"The store {store.files.location} was computed by a later scrflow, with corrections that this one "
            f"lacks ({', '.join(later)}). It was left as it is. Upgrade scrflow."
        )
    stored = _stored_marks(manifest, marks)
    is_own = recipe.shipment is not None and manifest.model.recipe["kind"] != "built-in"
    if is_own:
        stored, marks = _own_models_marks(manifest, recipe, stored, marks)
    keys = [
        k for k in {**stored, **marks} if _differs(k, stored, marks, is_own=is_own) and not may_change(recipe.name, k)
    ]
    keys = [key for key in keys if not _is_same_unit(store, recipe, key)]
    if not keys and _has_another_command(manifest, recipe):
        keys = [COMMAND]
    if STUDY in keys:
        raise InputError(f"A study and a single run cannot share the store {store.files.location}. Name another.")
    for table in ("model", "method"):  # another name makes the table's other keys beside the point
        if f"{table}.name" in keys:
            keys = [
                k
                for k in keys
                if k in (f"{table}.name", "model.factory") or not k.startswith((f"{table}.", f"{ORDER}{table}."))
            ]
    differences = [_difference(key, stored.get(key), marks.get(key)) for key in keys]
    files = file_differences(store, recipe) if is_own else {}
    if not differences:
        _require_same_reading(store, recipe)
    code = ModelCode(lambda: recipe.inputs, manifest.answers)
    is_corrected = any(found.changes_model for found in corrections_for(manifest.job, manifest.corrections, code=code))
    is_comparable = not (differences or manifest.is_study or is_corrected)
    if is_comparable and (parts := changed_answers(answers, manifest.answers)):
        cause = "" if files else ": has a file that it reads or a package that it uses changed?"
        differences = [f"the model gives other results than it did, in {', '.join(parts)}{cause}"]
    if differences := [*files.values(), *differences]:
        has_data = any(not name.startswith(SOURCE) for name in files)
        outputs = " A file that is no input, such as a log, belongs under files.leave." if has_data else ""
        listed = "".join(f"\n  - {difference}" for difference in differences)
        raise InputError(
            f"The store {store.files.location} holds a different run, and was left as it is:{listed}\n"
            f"Name a new store with --store, or undo the change.{outputs}"
        )
