"""The keys, files, sources and versions in which two runs differ."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

from scrflow.pipeline.loading.mixing import JobVersion
from scrflow.pipeline.loading.own_model.watched import unshipped
from scrflow.pipeline.results.compared import Difference, Kind
from scrflow.pipeline.runs.fingerprint import with_new_defaults
from scrflow.pipeline.runtime.outside.site import file_versions, is_new_version
from scrflow.pipeline.schema.key_paths import is_within, key_path
from scrflow.pipeline.schema.order import ORDER, dotted, is_reordered, orders
from scrflow.pipeline.schema.values import to_json
from scrflow.storage.readers.text import first_few
from scrflow.storage.store.hidden import with_stand_ins
from scrflow.storage.store.requests import Ledger
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.stored import Document

NO_EFFECT = ("cluster", "output.store", "method.block_paths")  # on any figure

_INPUT_KINDS: dict[str, Kind] = {"source": "source", "data": "file", "file": "file", "folder": "file"}
_NOT_THE_BUSINESS = [
    key_path(key)
    for keys in (
        ("model.risk_drivers", "model.copula", "model.scenarios"),
        ("seed", "risk.level", "method.forecast"),
        ("capital", "orsa", "output", "model.validation", "method.validation", "method.what_if", "method.surfaces"),
        ("balance_sheet",),
    )
    for key in keys
]
"""Those of the risks and the dependence, those of the rest, and those that only put questions."""

_Marks: TypeAlias = dict[tuple[Kind, str], Any]


def _keys(value: Any, key: str = "", *, is_own: bool) -> Iterator[tuple[str, Any]]:
    """A table whose keys start with $ is one value that JSON lacks, such as a date."""
    if key in NO_EFFECT or (value == [] and not key.startswith("model.")):  # a model's own default may be any list
        return
    is_empty = value == {} and is_own and key.startswith("model.")
    if is_empty or not isinstance(value, dict) or any(name.startswith("$") for name in value):
        yield key, "None" if value is None and is_own else value
        return
    for name, item in value.items():
        yield from _keys(item, dotted(key, name), is_own=is_own)


def _job_marks(job: Document, digests: Document) -> _Marks:
    keys = dict(_keys(with_new_defaults(job), is_own="factory" in job["model"]))
    marks: _Marks = {("key", key): value for key, value in (keys | orders(job["model"])).items()}
    for mark, digest in digests.items():
        prefix, _, name = mark.partition(":")
        if prefix in _INPUT_KINDS:
            marks[_INPUT_KINDS[prefix], f"model.{name}" if prefix == "data" else name] = digest
    return marks


def _unstored_marks(store: RunStore) -> _Marks:
    """Of what a run rests on, and its store does not hold."""
    programs = file_versions(Ledger.read(store.files).answers)
    marks: _Marks = {("file", name): versions[-1] for name, versions in programs.items()}
    marks |= {("version", name): f"saved {seal['modified']}" for name, seal in unshipped(store).items()}
    marks["version", "scrflow"] = store.manifest.versions[-1]["scrflow"]
    marks["version", "corrections"] = store.manifest.corrections or None
    return marks


def _marks(store: RunStore) -> _Marks:
    manifest = store.manifest
    digests = manifest.fingerprint
    if manifest.model.recipe["kind"] == "built-in":  # validation files may have changed since the fingerprint
        digests = {f"data:{key}": file["sha256"] for key, file in manifest.model.recipe["files"].items()}
    return _job_marks(manifest.job, digests) | _unstored_marks(store)


def _differs(kind: Kind, name: str, before: Any, after: Any) -> bool:
    if kind == "file" and before and after:
        return is_new_version(after, [before])
    return is_reordered(before, after) if kind == "key" and name.startswith(ORDER) else bool(before != after)


def _between(old: _Marks, new: _Marks) -> list[Difference]:
    found = [
        Difference(kind=kind, name=name, before=old.get((kind, name)), after=new.get((kind, name)))
        for kind, name in {**old, **new}
        if _differs(kind, name, old.get((kind, name)), new.get((kind, name)))
    ]
    return sorted(found, key=lambda row: row["kind"] == "key")  # the few others first


def differences(before: RunStore, after: RunStore) -> list[Difference]:
    return _between(_marks(before), _marks(after))


def unstored_differences(before: RunStore, after: RunStore) -> list[Difference]:
    """A file that only one run read is left out: a key or the source has led the model to it."""
    old, new = _unstored_marks(before), _unstored_marks(after)
    return [row for row in _between(old, new) if (row["kind"], row["name"]) in old.keys() & new.keys()]


def job_differences(before: JobVersion, after: JobVersion) -> list[Difference]:
    old, new = (_job_marks(to_json(with_stand_ins(v.tables)), v.recipe.digests()) for v in (before, after))
    return _between(old, new)


def in_the_business(found: Iterable[Difference]) -> list[Difference]:
    """Those that can have changed the fitted value function, or today's value."""
    return [
        row
        for row in found
        if not is_within(row["name"].removeprefix(ORDER), _NOT_THE_BUSINESS)
        and (row["kind"], row["name"]) not in (("version", "scrflow"), ("version", "corrections"))
    ]


def step_name(name: str, held: Iterable[Difference]) -> str:
    """With the keys and files that the step holds."""
    names = list(dict.fromkeys(row["name"] for row in held))
    return f"{name} ({first_few(names)})" if names else name
