"""The change from one run to another, measured in the best way that both allow."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from scrflow.pipeline.methods.findings import GROUPS_MISFIT, PROXY_MISFIT, QUESTIONS_MISFIT
from scrflow.pipeline.results.compared import UNMET_EVENTS, Pairing
from scrflow.pipeline.results.result import Result
from scrflow.pipeline.runs.comparisons.fresh_pairs import can_be_valued, fresh_pair
from scrflow.pipeline.runs.comparisons.run import Run
from scrflow.pipeline.runs.comparisons.stored_pairs import has_common_scenarios, stored_figure
from scrflow.pipeline.runtime.process_settings import computing
from scrflow.pipeline.runtime.progress import Progress
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.risk.paired import PairedFigure

FigureName = Literal["scr", "mean"]

_OF_OTHERS = (QUESTIONS_MISFIT, GROUPS_MISFIT, "misfit in the split by risk")  # figures than the SCR
_FIRST_PATHS, _MOST_PATHS = 2**16, 2**20  # for each model
_PLAIN, _ENOUGH = 0.02, 0.05  # half-widths, as shares of a change: with which it needs no pair, and no larger one


class Change(NamedTuple):
    value: float
    interval: tuple[float, float] | None

    @classmethod
    def of(cls, estimate: Estimate) -> "Change":
        return cls(estimate.value, estimate.interval)

    def less(self, other: "Change") -> "Change":
        """If the two errors are independent."""
        if self.interval is None or other.interval is None:
            return Change(self.value - other.value, None)
        return Change.of(Estimate(self.value, *self.interval).less(Estimate(other.value, *other.interval)))


def own_figure(run: Run, figure: FigureName) -> Change:
    result = run.result
    value, interval = (result.scr, result.interval) if figure == "scr" else (result.mean, result.mean_interval)
    if value is None:
        raise InputError(f"The run in {result.store} has no {'SCR' if figure == 'scr' else 'mean'}.")
    return Change(value, interval)


@dataclass(frozen=True)
class Gauge:
    """Measures the changes between some runs, all in one way, so that they add up.

    Attributes:
        figures: By each run's store, if the runs are paired.
        omits: The errors that the intervals leave out.
        advice: On why runs of one seed are not paired.
    """

    figure: FigureName
    omits: list[str]
    pairing: Pairing | None = None
    figures: dict[str, PairedFigure] = field(default_factory=dict)
    advice: list[str] = field(default_factory=list)

    @property
    def covers(self) -> list[str]:
        noise = "the noise of the pair" if self.pairing else "the noise of both runs"
        return [noise, PROXY_MISFIT] if self.pairing == "fresh" else [noise]

    def change(self, before: Run, after: Run) -> Change:
        if before is after:
            return Change(0.0, (0.0, 0.0))
        if self.pairing is None:
            return own_figure(after, self.figure).less(own_figure(before, self.figure))
        return Change.of(self.figures[after.result.store].less(self.figures[before.result.store]))


def _unpaired(figure: FigureName, omits: list[str], reason: str) -> Gauge:
    advice = f"Two runs have one seed, but count as independent, so their change's interval may be too wide. {reason}"
    return Gauge(figure, omits, advice=[advice])


def _is_corrected(result: Result) -> bool:
    """Whether its SCR is no longer its proxy's, as that of a group whose units can be valued."""
    return result.correction is not None and result.scr != result.correction["proxy_scr"]


def _from_stores(runs: dict[str, Run], figure: FigureName, omits: list[str]) -> Gauge:
    if others := [run.result.method for run in runs.values() if not has_common_scenarios(run)]:
        return _unpaired(figure, omits, f"Method {others[0]} chooses other scenarios in each run.")
    if any(_is_corrected(run.result) for run in runs.values()):
        return _unpaired(figure, omits, "Valuations have corrected an SCR, and their noise is each run's own.")
    figures = {store: found for store, run in runs.items() if (found := stored_figure(run)) is not None}
    if len(figures) < len(runs):
        swamped = "Inner noise is too large to tell how much of its bias cancels. Raise method.inner."
        return _unpaired(figure, omits, swamped if figure == "scr" else "One has a single replicate.")
    if len({len(found.moves) for found in figures.values()}) > 1:
        return _unpaired(figure, omits, "They differ in method.replicates.")
    if any(run.result.proxy for run in runs.values()):
        omits = list(dict.fromkeys([*omits, PROXY_MISFIT]))
    return Gauge(figure, omits, "stored", figures)


def _as_it_stands(run: Run) -> PairedFigure:
    """The run's own SCR, whose error cancels with no other run's."""
    value, interval = own_figure(run, "scr")
    assert interval is not None
    return PairedFigure(value, np.zeros(1), others={run.result.store: max(value - interval[0], interval[1] - value)})


def _fresh_if_better(
    before: Run, after: Run, paths: int | None, progress: Progress
) -> tuple[PairedFigure, PairedFigure] | str:
    """Or else why the runs' own figures serve, which is empty if nothing is lost by that."""
    own = own_figure(after, "scr").less(own_figure(before, "scr"))
    assert own.interval is not None
    is_true = not any(PROXY_MISFIT in run.result.interval_omits for run in (before, after))
    to_beat = (own.interval[1] - own.interval[0]) / 2 if is_true else math.inf
    if paths is None and to_beat < _PLAIN * abs(own.value):
        return ""
    most = paths or min(max(run.result.inner_paths or 0 for run in (before, after)), _MOST_PATHS)
    for size in [most] if paths or most < 4 * _FIRST_PATHS else [_FIRST_PATHS, most]:
        progress.tell(f"Pairing two runs: each model is valued on about {size:,} common paths.")
        old, new = fresh_pair(before, after, size)
        if (found := new.less(old)).half_width <= min(_ENOUGH * abs(found.value), to_beat):
            break
    if is_true and (found.low > own.interval[1] or found.high < own.interval[0]):
        return "Fresh valuations disagree with them. A run may have met a rare event that those did not."
    if found.half_width > to_beat:
        return f"A pair on {most:,} fresh paths was less exact. Raise --paths."
    return old, new


def _afresh(runs: list[Run], omits: list[str], paths: int | None, progress: Progress) -> Gauge:
    """Each run's figure is that of the one before it, plus the change between the two."""
    found = [_fresh_if_better(*pair, paths, progress) for pair in itertools.pairwise(runs)]
    reasons = list(dict.fromkeys(own for own in found if isinstance(own, str) and own))
    advice = [text for reason in reasons for text in _unpaired("scr", omits, reason).advice]
    if all(isinstance(own, str) for own in found):
        return Gauge("scr", omits, advice=advice)
    figures, left_out = [_as_it_stands(runs[0])], [UNMET_EVENTS]
    for pair, own in zip(itertools.pairwise(runs), found, strict=True):
        if isinstance(own, str):
            left_out += [name for run in pair for name in run.result.interval_omits if name in omits]
        figures.append(figures[-1].changed(*(map(_as_it_stands, pair) if isinstance(own, str) else own)))
    by_store = {run.result.store: figure for run, figure in zip(runs, figures, strict=True)}
    return Gauge("scr", list(dict.fromkeys(left_out)), "fresh", by_store, advice)


def gauge(runs: Sequence[Run], figure: FigureName, paths: int | None, progress: Progress) -> Gauge:
    """For runs in the order of their changes. `paths` are for each model that is valued afresh, and 0 values none.

    A model that cannot be built here, or a damaged stage, leaves the runs unpaired.
    """
    distinct = {run.result.store: run for run in runs}
    omits = list(dict.fromkeys(name for run in runs for name in run.result.interval_omits if name not in _OF_OTHERS))
    if len({run.seed for run in runs}) > 1 or any(own_figure(run, figure).interval is None for run in runs):
        return Gauge(figure, omits)
    try:
        with computing():
            if paths != 0 and all(run.result.proxy for run in runs) and all(map(can_be_valued, runs)):
                return _afresh(list(distinct.values()), omits, paths, progress)
            return _from_stores(distinct, figure, omits)
    except (InputError, ModelError) as error:
        return _unpaired(figure, omits, str(error))
