"""A run's figure with its noise by group, from the scenarios and paths that its store holds."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scrflow.pipeline.methods.loss_model import LossModel, Start
from scrflow.pipeline.runs.comparisons.run import Run
from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks.sets import SIZE, output_of
from scrflow.tasks.capital.loss import Loss, ProxyLoss, as_state, refitted_values
from scrflow.tasks.capital.measures import ScenarioSet
from scrflow.tasks.capital.units import UnitsLoss, today_error
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.estimate import t95
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.risk.inner_bias import ALL_PATHS
from scrflow.tasks.risk.losses import RowValues
from scrflow.tasks.risk.paired import GROUPS, PairedFigure, paired_mean, ranked_var, smooth_var
from scrflow.tasks.risk.tail import LargestLosses, Tail, tail_size
from scrflow.tasks.stage import Stage
from scrflow.tasks.statistic import Reducer, Statistic, Summary, fold
from scrflow.tasks.valuers import valuer_of


def _reducer(run: Run, stage: Stage) -> Reducer:
    def reduce(statistic: Statistic[Summary]) -> Summary:
        return fold(statistic, (statistic.summarise(run.model, part) for part in run.valuations(stage)))

    return reduce


def _mean_of(run: Run, name: str) -> PairedFigure | None:
    """Of the paths from today in the stages of this name, or of the rows that software gave in their place."""
    stages = [stage for own, stage in run.stages.items() if re.fullmatch(rf"{name}(_\d+_\d+)?", own)]
    if not stages:
        return None
    groups = stages[0].replicates or GROUPS
    sums, counts = np.zeros(groups), np.zeros(groups)
    for stage in stages:
        for part in run.valuations(stage):
            if stage.kind == "sets":
                rows, sizes, means = part.scenarios, part.extras[SIZE], output_of(stage.source, part.policy_means.T)
            else:
                means = part.batch_means.ravel()
                rows, sizes = part.scenarios[0] * stage.batches + np.arange(len(means)), np.ones(len(means))
            sums += np.bincount(rows % groups, means * sizes, groups)
            counts += np.bincount(rows % groups, sizes, groups)
    return paired_mean(sums, counts) if np.count_nonzero(counts) > 1 else None


def _tail(run: Run, stage: Stage, values: RowValues, value0: float) -> Tail:
    assert run.result.level is not None
    (largest,) = _reducer(run, stage)(LargestLosses(values, value0, tail_size(run.result.level, stage.scenarios)))
    return Tail.of(largest, stage.scenarios)


def _moves_by_today(run: Run, stage: Stage, values: RowValues, tail: Tail) -> Floats:
    """How far the VaR moves with today's value, when each group of its paths is left out."""
    today, level = _mean_of(run, "today"), run.result.level
    if today is None or level is None or not (step := float(np.abs(today.moves).max())):
        return np.zeros(GROUPS)
    rise = _tail(run, stage, values, today.value + step).harrell_davis(level) - tail.harrell_davis(level)
    return today.moves * rise / step


def _of_valued_scenarios(run: Run) -> PairedFigure | None:
    """None if inner noise is too large for its bias to be estimated, since that need not cancel."""
    result, stage = run.result, run.stages[run.result.method]
    assert result.level is not None and result.value0 is not None
    if result.inner_bias is None and stage.batches > 1:
        return None
    tail = _tail(run, stage, ALL_PATHS, result.value0)
    figure = replace(smooth_var(tail, result.level), inner_bias=result.inner_bias or 0.0)
    return figure.moved(_moves_by_today(run, stage, ALL_PATHS, tail))


def _fitted_loss(run: Run) -> tuple[Loss, float]:
    """With the 95% half-width of any error in today's value that neither its refits nor stored paths show."""
    result, valuer = run.result, valuer_of(run.model)
    assert result.value0 is not None
    if result.proxy is None:
        return UnitsLoss(), today_error(valuer.units)
    proxy = Proxy.from_document(result.proxy["fit"])
    if not valuer.held or run.model.value0() is not None:
        return ProxyLoss.of(proxy, result.value0), 0.0
    if result.value0_standard_error is not None:
        return ProxyLoss.of(proxy, result.value0), t95(GROUPS - 1) * result.value0_standard_error
    fitted = refitted_values(proxy, as_state({row["name"]: row["base"] for row in result.proxy["drivers"]}))[:, 0]
    return ProxyLoss.of(proxy, fitted - fitted[0] + result.value0), 0.0


def _of_proxy(run: Run) -> PairedFigure:
    result, stage = run.result, run.stages.get("forecast") or run.stages[run.result.method]
    assert result.scr is not None and result.level is not None and result.value0 is not None
    (loss, of_today), may_be_sorted = _fitted_loss(run), Drivers.of(run.model).has_scenarios
    scenarios = ScenarioSet(_reducer(run, stage), stage.scenarios, stage.replicates, may_be_sorted)
    total = LossModel(run.model, loss, {}, {}, result.level, lambda copula: scenarios, Start(result.value0)).total
    figure = ranked_var(total.tail, result.level, may_be_sorted=may_be_sorted)
    if len(total.var.refits):
        figure = figure.moved(total.var.refits)
    if isinstance(loss, ProxyLoss):
        figure = figure.moved(_moves_by_today(run, stage, loss.proxy, total.tail))
    return replace(figure, value=result.scr, others={f"today's value {result.value0!r}": of_today})


def _of_mean(run: Run) -> PairedFigure | None:
    figure = _mean_of(run, "mean")
    return None if figure is None or run.result.mean is None else replace(figure, value=run.result.mean)


_READERS: dict[str, Callable[[Run], PairedFigure | None]] = {
    "exact": _of_valued_scenarios,
    "nested": _of_valued_scenarios,
    "lsmc": _of_proxy,
    "mean": _of_mean,
}
"""By method. The others choose their scenarios by what they have seen, so that two runs share few of them."""


def has_common_scenarios(run: Run) -> bool:
    return run.result.method in _READERS


def stored_figure(run: Run) -> PairedFigure | None:
    """None if its noise cannot be told by group."""
    return _READERS[run.result.method](run)
