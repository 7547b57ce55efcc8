"""The split by line or by group, and each item's change under a stress, from the valuations of the questions."""

import numpy as np

from scrflow.pipeline.methods.contributions import GroupsToday, groups_of
from scrflow.pipeline.methods.correction.figures import Figures, mean_with_deviations
from scrflow.pipeline.methods.correction.questions import BASE, TOTAL, Question
from scrflow.pipeline.methods.group_rows import GroupFigures
from scrflow.tasks.arrays import Floats
from scrflow.tasks.capital.allocation import SETS, WIDTH, Allocate, DriversAtVar, Shrinking, Simulated, Window
from scrflow.tasks.capital.case import Case
from scrflow.tasks.capital.measures import Figure
from scrflow.tasks.correction.samples import CaseRows, Points
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.stage import PROXY_LOSS, WEIGHT, Valuations

MOST_GROUPS = 1000  # the coordinator holds the whole sample
_PROXY_NUMBERS = 2**22  # of the drivers, in the proxy's scenarios near the VaR


def item_changes(figures: Figures, stress: Question) -> dict[str, Estimate]:
    """Summed over funds, and without the item's weight. Empty for a model with no items."""
    name = figures.sizing.points(stress.points, figures.sizes[stress.key]).name
    if not (figures.problem.lines or figures.problem.valuer.software):
        return {}
    if (found := figures.valuations.by_group(name)) is None:
        return {}
    stage, values = found
    by_set, sums = figures.valuations.sample(name, Points).by_set(values.mean(axis=1)), dict[str, Floats]()
    for line, own in zip(stage.lines, by_set, strict=True):
        sums[line.item] = sums.get(line.item, 0.0) + (own[:, 1] - own[:, 0]) / line.weight
    return {item: Figure.of(mean_with_deviations(own)).estimate for item, own in sums.items()}


def _base(figures: Figures, today: GroupsToday) -> tuple[Floats, bool]:
    """(group, replicate): the base's values at the horizon, and whether they are less today's, on the same paths."""
    if (need := figures.sizing.base(figures.sizes[BASE.key])) is None:
        return np.zeros((len(today.values), 1)), True
    if need.kind == "today":
        return figures.valuations.base_less_today(need.count * need.paths), True
    found = figures.valuations.by_group(need.name)
    assert found is not None
    return np.asarray(figures.valuations.sample(need.name, Points).by_set(found[1].mean(axis=1))[:, :, 0]), False


def corrected_groups(
    figures: Figures, count: int, today: GroupsToday, scr: float, shortfall: float
) -> GroupFigures | None:
    """From the sample that corrects the total, with the proxy on `count` scenarios. They sum to these figures."""
    model, name = figures.problem.model, figures.sizing.tail(Case(), figures.sizes[TOTAL.key]).name
    if len(today.values) > MOST_GROUPS or (found := figures.valuations.by_group(name)) is None:
        return None
    (stage, values), tail, (whole,) = found, figures.valuations.sample(name, CaseRows), figures.cases(TOTAL, count)
    base, is_beside_today = _base(figures, today)
    start = base.mean(axis=1) + (today.values if is_beside_today else 0.0)
    numbers, proxy, chances = tail.picks.numbers, whole.rows.losses[0], tail.picks.chances
    state = figures.world.drawn(model, numbers)
    values = (start[:, None, None] + tail.changes(values)).T
    sample = Valuations(numbers, state, values, np.ones(2, np.int64), {WEIGHT: chances, PROXY_LOSS: proxy})

    window = Window(whole.var.sampled.value, WIDTH * whole.measured.scale)
    of_proxy = Window(float(np.quantile(whole.controls, figures.problem.level)), window.width)
    drivers = DriversAtVar.of(of_proxy, figures.sample(TOTAL).drivers, proxy, len(start))
    shrinking = Shrinking.of(window, of_proxy, proxy, figures.sample(TOTAL).losses[1:], chances)
    value0 = float(today.values.sum())
    allocate = Allocate(Simulated(), today.values, value0, window, bool(stage.lines), shrinking, drivers)
    if (sums := allocate.summarise(model, sample).sums).is_empty:
        return None
    true_drivers = None
    if drivers:
        near = np.flatnonzero(np.abs(of_proxy.distances(whole.controls)) < 1)
        near = near[: max(_PROXY_NUMBERS // len(state), SETS)]
        true_drivers = drivers.sums(near, figures.world.drawn(model, near), whole.controls[near], np.ones(len(near)))
    allocated = sums.allocated(window, scr, shortfall, true_drivers, shrinking.tilt)
    if (replicates := base.shape[1]) > 1:
        of_base = (base - base.mean(axis=1, keepdims=True)).T / (replicates - 1)
        allocated.leave_outs.append(np.stack([of_base, of_base], axis=1))
    # Beside today's, the base has today's error too, and a loss has none.
    return groups_of(stage, today, allocated, 0 * today.shifts if is_beside_today else today.shifts)
