"""What differs between two runs, as data and in words."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NotRequired, TypeAlias, TypedDict

from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import formatter
from scrflow.pipeline.results.summary import notices, section_text
from scrflow.pipeline.schema.order import ORDER, from_first_difference
from scrflow.pipeline.schema.tables import shown
from scrflow.storage.readers.text import without_controls

Kind: TypeAlias = Literal["key", "file", "source", "version"]

Pairing: TypeAlias = Literal["stored", "fresh"]

UNMET_EVENTS = "rare events that the pair did not meet"
NOTHING_DIFFERS = "No key, file or source differs."

_DIGEST_SHOWN = 12
_STEPS_NOTE = (
    "The business is the value function, and its step holds the noise of both fits. A risk's step is from its "
    "distribution, and the dependence is the copula. Each is the mean over the orders in which the steps could be "
    "taken, on common scenarios. The rest holds the runs' own sampling errors, and any change of level. "
    "--steps gives any key a step of its own, with an interval."
)
_KEY_STEPS_NOTE = (
    "Each step is the effect of its keys once those above it have changed, on the earlier run's seed. Another order "
    "can give other steps. The rest is from all that else differs."
)
_PAIRINGS: dict[Pairing | None, str] = {
    "stored": "The runs have one seed, and are compared as a pair, in which much of their noise cancels.",
    "fresh": "The runs have one seed, and were paired by valuing the models afresh on common scenarios and paths.",
    None: "",
}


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


class ComparedStep(TypedDict):
    name: str
    change: float
    interval: NotRequired[list[float] | None]
    """Only the steps of named keys have it. None if the method gives no interval."""


@dataclass(frozen=True, kw_only=True, repr=False)
class ComparisonFields:
    before: Compared
    after: Compared
    figure: Literal["scr", "mean"] | None
    """The field of the results that is compared. None if they have neither in common."""
    change: float | None
    change_interval: tuple[float, float] | None
    significant: bool | None
    pairing: Pairing | None
    """How runs of one seed were paired. None if they count as independent."""
    interval_covers: list[str]
    interval_omits: list[str]
    steps: list[ComparedStep] | None
    differences: list[Difference]
    warnings: list[str]
    advice: list[str]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {k: list(v) if isinstance(v, tuple) else v for k, v in dataclasses.asdict(self).items()}


def money(found: ComparisonFields) -> Callable[[float], str]:
    low, high = found.change_interval or (0.0, 0.0)
    return formatter(max(abs(run["value"] or 0.0) for run in (found.before, found.after)), (high - low) / 2)


def runs_noise(found: ComparisonFields) -> float:
    """After less before, less the change. It is 0 unless a pair has measured the change better than that."""
    before, after = found.before["value"], found.after["value"]
    return 0.0 if before is None or after is None or found.change is None else after - before - found.change


def has_key_steps(found: ComparisonFields) -> bool:
    return any("interval" in step for step in found.steps or ())


def label(found: ComparisonFields) -> str:
    return {"scr": "SCR", "mean": "mean", None: "result"}[found.figure]


def verdict(found: ComparisonFields) -> str:
    if found.change is None:
        return "The runs have neither an SCR nor a mean in common."
    if found.significant is None:
        return "A run has no interval, so the change cannot be told from noise."
    return f"The change in the {label(found)} is {'beyond' if found.significant else 'within'} the runs' noise."


def pairing_note(found: ComparisonFields) -> str:
    notes = [_PAIRINGS[found.pairing]]
    if runs_noise(found):
        amount = money(found)(found.change + runs_noise(found) if found.change is not None else 0.0)
        notes.append(f"After less before is {amount}, and the gap is from the runs' own errors.")
    return " ".join(filter(None, notes))


def figures(found: ComparisonFields) -> Section:
    rows = [
        [name, run["value"], *(run["interval"] or (None, None)), f"{run['model']} by {run['method']}"]
        for name, run in (("before", found.before), ("after", found.after))
    ]
    rows.append(["change", found.change, *(found.change_interval or (None, None)), None])
    headings = ["run", label(found), "95% from", "to", "job"]
    omitted = f"Its interval does not cover {', '.join(found.interval_omits)}." if found.interval_omits else ""
    note = " ".join(filter(None, [verdict(found), omitted, pairing_note(found)]))
    return Section("The two runs", headings, rows, [str, *[money(found)] * 3, str], note)


def steps(found: ComparisonFields) -> Iterator[Section]:
    if found.steps and has_key_steps(found):
        rows = [[step["name"], step["change"], *(step.get("interval") or (None, None))] for step in found.steps]
        headings, formats = ["step", "change", "95% from", "to"], [str, *[money(found)] * 3]
        yield Section("Why it moved", headings, rows, formats, _KEY_STEPS_NOTE, terminal_rows=100)
    elif found.steps:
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
