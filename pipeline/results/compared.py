"""What differs between two runs, as data and in words."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypedDict

from scrflow.pipeline.methods.findings import Step
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import formatter
from scrflow.pipeline.results.summary import notices, section_text
from scrflow.pipeline.schema.order import ORDER, from_first_difference
from scrflow.pipeline.schema.tables import shown
from scrflow.storage.readers.text import without_controls

Kind: TypeAlias = Literal["key", "file", "source", "version"]

NOTHING_DIFFERS = "No key, file or source differs."

_DIGEST_SHOWN = 12
_STEPS_NOTE = (
    "The business is the value function, and its step holds the noise of both fits. A risk's step is from its "
    "distribution, and the dependence is the copula. Each is the mean over the orders in which the steps could be "
    "taken, on common scenarios. The rest holds the runs' own sampling errors, and any change of level."
)


class Difference(TypedDict):
    kind: Kind
    name: str
    before: Any
    """None if that run lacks it. Of a file or a source, its SHA-256."""
    after: Any


class Compared(TypedDict):
    """One of the two runs."""

    store: str
    model: str
    method: str
    value: float | None
    interval: list[float] | None


@dataclass(frozen=True, kw_only=True, repr=False)
class ComparisonFields:
    before: Compared
    after: Compared
    figure: Literal["scr", "mean"] | None
    """The field of the results that is compared. None if they have neither in common."""
    change: float | None
    change_interval: tuple[float, float] | None
    significant: bool | None
    steps: list[Step] | None
    differences: list[Difference]
    warnings: list[str]
    advice: list[str]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {k: list(v) if isinstance(v, tuple) else v for k, v in dataclasses.asdict(self).items()}


def money(found: ComparisonFields) -> Callable[[float], str]:
    return formatter(max(abs(run["value"] or 0.0) for run in (found.before, found.after)))


def label(found: ComparisonFields) -> str:
    return {"scr": "SCR", "mean": "mean", None: "result"}[found.figure]


def verdict(found: ComparisonFields) -> str:
    if found.change is None:
        return "The runs have neither an SCR nor a mean in common."
    if found.significant is None:
        return "A run has no interval, so the change cannot be told from noise."
    return f"The change in the {label(found)} is {'beyond' if found.significant else 'within'} the runs' noise."


def figures(found: ComparisonFields) -> Section:
    rows = [
        [name, run["value"], *(run["interval"] or (None, None)), f"{run['model']} by {run['method']}"]
        for name, run in (("before", found.before), ("after", found.after))
    ]
    rows.append(["change", found.change, *(found.change_interval or (None, None)), None])
    headings = ["run", label(found), "95% from", "to", "job"]
    return Section("The two runs", headings, rows, [str, *[money(found)] * 3, str], verdict(found))


def steps(found: ComparisonFields) -> Iterator[Section]:
    if found.steps:
        rows = [[step["name"], step["change"]] for step in found.steps]
        yield Section("Why it moved", ["step", "change"], rows, [str, money(found)], _STEPS_NOTE, terminal_rows=100)


def _cell(kind: Kind, value: Any) -> str:
    if value is None:
        return "not set" if kind == "key" else "none"
    return str(value)[:_DIGEST_SHOWN] if kind in ("file", "source") else shown(value)


def _cells(row: Difference) -> tuple[str, str]:
    if row["kind"] == "key" and row["name"].startswith(ORDER):
        return from_first_difference(row["before"], row["after"])
    return _cell(row["kind"], row["before"]), _cell(row["kind"], row["after"])


def differences(found: ComparisonFields) -> Iterator[Section]:
    rows = [[row["name"], row["kind"], *_cells(row)] for row in found.differences]
    if rows:
        yield Section("What differs", ["name", "kind", "before", "after"], rows, [str] * 4, terminal_rows=40)


def comparison_text(found: ComparisonFields) -> str:
    parts = [f"From {found.before['store']}\nto   {found.after['store']}"]
    parts += [section_text(section) for section in (figures(found), *steps(found), *differences(found))]
    if not found.differences:
        parts.append(NOTHING_DIFFERS)
    return without_controls("\n\n".join(parts + notices(found.warnings, found.advice)))
