"""Splits the SCR over a stage's `policy` axis: the lines of a balance sheet, or the groups of a `policy_loss`.

Each function gives empty contributions for a model with neither, so a method can call it whatever the model.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scrflow.pipeline.methods.group_rows import Contributions, GroupFigures
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.today import Today, start_today, way_to_today
from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks.sets import SetTotals
from scrflow.tasks.capital.allocation import WIDTH, Allocate, Allocated, GroupValues, Simulated, Window
from scrflow.tasks.contract.policy_loss import try_policy_loss
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.by_policy import PolicyFactors, PolicyRefits, SplitProxy, TailTerms
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.risk.tail import Tail, var_rank
from scrflow.tasks.stage import Source, Stage

_QUANTILES = {"0.5%": 0.005, "5%": 0.05, "median": 0.5, "95%": 0.95, "99.5%": 0.995}


def _has_policy_loss(problem: Problem) -> bool:
    return problem.model.items is None and problem.model.has("policy_loss")


def check_policy_loss(problem: Problem, source: Source) -> None:
    """For a method's `plan`: finds a faulty `policy_loss` before any work."""
    if not _has_policy_loss(problem):
        return
    model, groups, stated = problem.model, len(problem.probe.policies[source]), problem.model.stated_values()
    given = len(problem.probe.policies["today"] if stated is None else stated)
    if given != groups:
        raise InputError(
            f"{model.name}.policy_loss needs today's value of each of the {groups:,} policies, and "
            f"{'today()' if stated is None else 'value0'} gives {given:,}. Give one for each, in the same order."
        )
    try_policy_loss(model, problem.probe.sample[0], source, problem.seed)


def by_group(problem: Problem, engine: Engine, stages: Sequence[Stage]) -> list[Stage]:
    """These simulated stages with their values by line or by group, or none if they have neither."""
    if _has_policy_loss(problem):
        return list(stages)
    found = [own for stage in stages if (own := engine.by_item(stage))]
    return found if len(found) == len(stages) else []


class GroupsToday(NamedTuple):
    values: Floats
    """(group,)"""
    shifts: Floats
    """(group, replicate): how far each independent replicate of their simulation lies from them."""
    are_known: bool = True
    """If not, only their sum is."""

    @classmethod
    def of(cls, problem: Problem, totals: SetTotals | None, groups: int) -> "GroupsToday":
        """With no `totals` by group, they are as the model states them."""
        if totals is not None:
            return cls(totals.means, totals.sums / totals.counts - totals.means[:, None])
        stated = problem.model.stated_values()
        assert stated is not None
        return cls(np.pad(stated, (0, groups - len(stated))), np.zeros((groups, 1)), len(stated) == groups)


def groups_today(problem: Problem, engine: Engine, today: Today, groups: int) -> GroupsToday | None:
    """None if today's value was neither stated nor simulated, but read from a proxy."""
    if not today.paths:
        return None if problem.value0 is None else GroupsToday.of(problem, None, groups)
    stages = by_group(problem, engine, start_today(problem, engine, today.paths))
    return GroupsToday.of(problem, way_to_today(problem).totals(engine, stages), groups) if stages else None


def _window(tail: Tail, level: float, var: float) -> Window:
    """The tail scale is the lesser of those on the VaR's two sides, since the gap before a rare event swells one."""
    rank, beyond = var_rank(level, tail.count), tail.count * (1 - level)
    below = min(math.ceil(beyond / 2), max(len(tail.largest) - (tail.count - rank) - 1, 1))
    scales = [
        abs(tail.ranked(rank + step) - tail.ranked(rank)) / abs(math.log(max(1 - step / beyond, 0.1)))
        for step in (math.ceil(beyond / 2), -below)
    ]
    return Window(var, WIDTH * min(scales))


def group_findings(
    problem: Problem, engine: Engine, stage: Stage, today: Today, tail: Tail, *, var: float | None = None
) -> Contributions:
    """From a stage whose own values gave the `tail`. `var` is the SCR, if that is not the order statistic."""
    if not (stages := by_group(problem, engine, [stage])):
        return Contributions()
    window = _window(tail, problem.level, tail.value_at_risk(problem.level).value if var is None else var)
    shortfall = tail.expected_shortfall(problem.level).value
    return _findings(problem, engine, stages[0], stages[0], Simulated(), today, window, shortfall)


def proxy_group_findings(
    problem: Problem,
    engine: Engine,
    stage: Stage,
    proxy: Proxy,
    today: Today,
    tail: Tail,
    *,
    real_world: Stage | None = None,
) -> Contributions:
    """Fits each group of `stage` on the proxy's terms. `tail` is the proxy's on `real_world`, or else on `stage`."""
    if not (stages := by_group(problem, engine, [stage])):
        return Contributions()
    projected, real_world = engine.reduce(stages[0], PolicyFactors(proxy.basis)), real_world or stage
    split, var = SplitProxy.of(proxy, projected), tail.value_at_risk(problem.level).value
    terms = engine.reduce(real_world, TailTerms(proxy, today.value, tail.around(problem.level), var))
    refits = engine.reduce(stages[0], PolicyRefits.of(split, projected, terms))
    window, shortfall = _window(tail, problem.level, var), tail.expected_shortfall(problem.level).value
    return _findings(problem, engine, real_world, stages[0], split, today, window, shortfall, refits)


def level_group_findings(
    problem: Problem, engine: Engine, stage: Stage, today: Today, var: float, shortfall: float, scale: float
) -> Contributions:
    """From one level of several, whose few paths give no distribution of the value. `scale` is the tail's."""
    if not (stages := by_group(problem, engine, [stage])):
        return Contributions()
    window = Window(var, max(WIDTH * scale, 1e-9 * abs(today.value)))
    found = _findings(problem, engine, stages[0], stages[0], Simulated(), today, window, shortfall)
    return Contributions(found.groups and found.groups._replace(means=None))


def _findings(
    problem: Problem,
    engine: Engine,
    scenarios: Stage,
    grouped: Stage,
    group_values: GroupValues,
    today: Today,
    window: Window,
    shortfall: float,
    *refits: Floats,
) -> Contributions:
    if (start := groups_today(problem, engine, today, len(grouped.policies))) is None:
        return Contributions()
    found = engine.reduce(scenarios, Allocate(group_values, start.values, today.value, window, bool(grouped.lines)))
    if found.sums.is_empty:
        return Contributions()
    allocated, means = found.sums.allocated(window, window.var, shortfall), found.value_sums / found.values.count
    groups = groups_of(grouped, start, allocated._replace(leave_outs=[*allocated.leave_outs, *refits]), start.shifts)
    distribution = {"mean": float(means.sum())} | {name: found.values.at(q) for name, q in _QUANTILES.items()}
    return Contributions(groups._replace(means=means), distribution)


def groups_of(stage: Stage, today: GroupsToday, allocated: Allocated, shifts: Floats) -> GroupFigures:
    """`shifts` (group, replicate) are errors that the losses of all scenarios share, in the replicates of today's."""
    leave_outs = [np.pad(own, ((0, 0), (0, 1), (0, 0))) for own in allocated.leave_outs]
    if (count := shifts.shape[1]) > 1:
        of_today = np.broadcast_to(today.shifts, shifts.shape)
        leave_outs.append(-np.stack([shifts.T, shifts.T, of_today.T], axis=1) / (count - 1))
    figures = np.vstack([allocated.parts, today.values])
    return GroupFigures(
        stage.policies, stage.lines, figures, allocated.slopes, leave_outs, allocated.misfits, today.are_known
    )
