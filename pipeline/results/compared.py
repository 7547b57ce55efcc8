"""What differs between two runs, as data and in words."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NotRequired, TypeAlias, TypedDict

from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import formatter, ratio
from scrflow.pipeline.results.summary import notices, section_text
from scrflow.pipeline.schema.key_paths import is_within
from scrflow.pipeline.schema.order import ORDER, from_first_difference
from scrflow.pipeline.schema.tables import shown
from scrflow.storage.readers.text import without_controls

Kind: TypeAlias = Literal["key", "file", "source", "version"]

Pairing: TypeAlias = Literal["stored", "fresh"]

UNMET_EVENTS = "rare events that the pair did not meet"
NOTHING_DIFFERS = "No key, file or source differs."
TABLE_STEPS = ("add-ons, less tax relief on them", "tax rate and limit", "risk margin")
"""The steps to the reported figures that [balance_sheet] makes. They have no noise."""
COMPUTED_MARGIN = "computed risk margin"
"""Takes the place of the last of them, if a run computed its risk margin. It has noise."""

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
    currency: str | None
    net_scr: float | None
    net_scr_interval: list[float] | None
    own_funds: float | None
    solvency_ratio: float | None
    solvency_ratio_interval: list[float] | None


class ReportedStep(TypedDict):
    """The changes that a step makes, once those before it are made. None where the runs do not both have the figure."""

    name: str
    net_scr: float
    own_funds: float | None
    solvency_ratio: float | None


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
    reported_steps: list[ReportedStep] | None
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


def only_restates(differences: Iterable[Difference]) -> bool:
    """Whether they all lie between the VaR and the ratio or in later years, as they do if there are none."""
    keys = [("balance_sheet",), ("capital", "own_funds"), ("orsa",)]
    return all(row["kind"] == "key" and is_within(row["name"], keys) for row in differences)


def _is_restated(found: ComparisonFields) -> bool:
    return bool(found.differences) and only_restates(found.differences) and found.change_interval == (0, 0)


def _table_effect(found: ComparisonFields, number: Callable[[float], str]) -> str:
    own = [step for step in found.reported_steps or () if step["name"] in TABLE_STEPS]
    amounts = {"the net SCR": sum(step["net_scr"] for step in own), "own funds": sum(s["own_funds"] or 0 for s in own)}
    moved = [f"{name} by {'+' if by > 0 else ''}{number(by)}" for name, by in amounts.items() if by]
    return f" Changes in [balance_sheet] move {' and '.join(moved)}, and that is not noise." if moved else ""


def verdict(found: ComparisonFields, number: Callable[[float], str] | None = None) -> str:
    if found.change is None:
        return "The runs have neither an SCR nor a mean in common."
    if found.significant is None:
        return "A run has no interval, so the change cannot be told from noise."
    if _is_restated(found):
        has_orsa = any(is_within(row["name"], [("orsa",)]) for row in found.differences)
        text = "The VaR is the same in both runs. They differ only in what takes it to the solvency ratio"
        text += ", today or in later years." if has_orsa else "."
    else:
        text = f"The change in the {label(found)} is {'beyond' if found.significant else 'within'} the runs' noise."
    return text + _table_effect(found, number or money(found))


def pairing_note(found: ComparisonFields) -> str:
    notes = [] if _is_restated(found) else [_PAIRINGS[found.pairing]]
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
    omitted = f"The change's interval does not cover {', '.join(found.interval_omits)}." if found.interval_omits else ""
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


def _points(change: float) -> str:
    return f"{100 * change:+,.1f} points"


def _reported_runs(found: ComparisonFields) -> Section:
    rows = [
        [
            name,
            run["value"] if run["net_scr"] is None else run["net_scr"],
            *((run["interval"] if run["net_scr"] is None else run["net_scr_interval"]) or (None, None)),
            run["own_funds"],
            run["solvency_ratio"],
            *(run["solvency_ratio_interval"] or (None, None)),
            run["currency"],
        ]
        for name, run in (("before", found.before), ("after", found.after))
    ]
    headings = ["run", "net SCR", "95% from", "to", "own funds", "solvency ratio", "95% from", "to", "amounts in"]
    bare = "Without [balance_sheet], a run's figures are before add-ons, tax and any stated risk margin."
    note = bare if None in (found.before["net_scr"], found.after["net_scr"]) else ""
    return _without_empty_columns(
        Section("The reported figures", headings, rows, [str, *[money(found)] * 4, *[ratio] * 3, str], note)
    )


def _without_empty_columns(section: Section) -> Section:
    kept = [i for i in range(len(section.headings)) if any(row[i] is not None for row in section.rows)]
    return dataclasses.replace(
        section,
        headings=[section.headings[i] for i in kept],
        rows=[[row[i] for i in kept] for row in section.rows],
        formats=[section.formats[i] for i in kept],
    )


def _reported_steps(found: ComparisonFields, steps: list[ReportedStep]) -> Section:
    changes = [[step["net_scr"], step["own_funds"], step["solvency_ratio"]] for step in steps]
    total = [None if None in column else sum(filter(None, column), 0.0) for column in zip(*changes, strict=True)]
    rows = [[step["name"], *own] for step, own in zip(steps, changes, strict=True) if any(own)]
    has_computed = any(name == COMPUTED_MARGIN for name, *_ in rows)
    noise = " A computed risk margin has noise: each run's report gives its interval." if has_computed else ""
    return _without_empty_columns(
        Section(
            "From the change in the VaR to the ratio",
            ["step", "net SCR", "own funds", "solvency ratio"],
            [*rows, ["after less before", *total]],
            [str, money(found), money(found), _points],
            "Each step is made once those above it are, and steps of zero are left out. Tax relief follows the "
            f"earlier run's rate and limit until the step that changes them.{noise}",
        )
    )


def reported(found: ComparisonFields) -> Iterator[Section]:
    runs = (found.before, found.after)
    if found.figure == "scr" and any(run["net_scr"] is not None or run["own_funds"] is not None for run in runs):
        yield _reported_runs(found)
    if found.reported_steps:
        yield _reported_steps(found, found.reported_steps)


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
    parts += map(section_text, (figures(found), *steps(found), *reported(found), *differences(found)))
    if not found.differences:
        parts.append(NOTHING_DIFFERS)
    return without_controls("\n\n".join(parts + notices(found.warnings, found.advice)))
