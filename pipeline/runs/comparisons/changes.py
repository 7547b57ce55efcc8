"""The change from one run to another, measured in the best way that both allow."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from scrflow.pipeline.results.compared import Pairing
from scrflow.pipeline.runs.comparisons.run import Run
from scrflow.pipeline.runs.comparisons.stored_pairs import has_common_scenarios, stored_figure
from scrflow.pipeline.runtime.process_settings import computing
from scrflow.pipeline.runtime.progress import Progress
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.risk.paired import PairedFigure

FigureName = Literal["scr", "mean"]

_OF_THE_SPLIT = "misfit in the split by risk"  # which does not touch the SCR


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
    warnings: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)

    @property
    def covers(self) -> list[str]:
        return ["the noise of the pair" if self.pairing else "the noise of both runs"]

    def change(self, before: Run, after: Run) -> Change:
        if before is after:
            return Change(0.0, (0.0, 0.0))
        if self.pairing is None:
            return own_figure(after, self.figure).less(own_figure(before, self.figure))
        return Change.of(self.figures[after.result.store].less(self.figures[before.result.store]))


def _unpaired(figure: FigureName, omits: list[str], reason: str) -> Gauge:
    advice = f"The runs have one seed, but count as independent, so the change's interval may be too wide. {reason}"
    return Gauge(figure, omits, advice=[advice])


def _from_stores(runs: dict[str, Run], figure: FigureName, omits: list[str]) -> Gauge:
    if others := [run.result.method for run in runs.values() if not has_common_scenarios(run)]:
        return _unpaired(figure, omits, f"Method {others[0]} chooses other scenarios in each run.")
    figures = {store: found for store, run in runs.items() if (found := stored_figure(run)) is not None}
    if len(figures) < len(runs):
        swamped = "Inner noise is too large to tell how much of its bias cancels. Raise method.inner."
        return _unpaired(figure, omits, swamped if figure == "scr" else "One has a single replicate.")
    if len({len(found.moves) for found in figures.values()}) > 1:
        return _unpaired(figure, omits, "They differ in method.replicates.")
    if any(run.result.proxy for run in runs.values()):
        omits = list(dict.fromkeys([*omits, "proxy misfit"]))
    return Gauge(figure, omits, "stored", figures)


def gauge(runs: Sequence[Run], figure: FigureName, progress: Progress) -> Gauge:
    """A model that cannot be built here, or a damaged stage, leaves the runs unpaired."""
    distinct = {run.result.store: run for run in runs}
    omits = list(dict.fromkeys(name for run in runs for name in run.result.interval_omits if name != _OF_THE_SPLIT))
    if len({run.seed for run in runs}) > 1 or any(own_figure(run, figure).interval is None for run in runs):
        return Gauge(figure, omits)
    try:
        with computing():
            return _from_stores(distinct, figure, omits)
    except (InputError, ModelError) as error:
        return _unpaired(figure, omits, str(error))
