"""Follows every cohort along given market paths, and adds up what its policies pay.

A path costs cohorts x steps, and one search for each unit-linked cell.
"""

import math
from typing import NamedTuple

import numpy as np

from scrflow.tasks.actuarial.mortality import Force, Shift
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.compiled.elementary import polynomial, quick_exp
from scrflow.tasks.compiled.jit import inline, kernel
from scrflow.tasks.compiled.lanes import bits_of, fma
from scrflow.tasks.compiled.strips import aligned_zeros, copy_run, prefetch
from scrflow.tasks.models.portfolio.benefits import SAME_DATE, WHOLE_LIFE, Benefits
from scrflow.tasks.models.portfolio.policies import ANNUITY, TERM, UNIT_LINKED

_STRIP = 128
"""Paths followed together: few enough that their steps stay in cache while every cohort reads them."""

# Up to this hazard in a step, a short series gives exp(-hazard) to rounding error at a third of the cost.
_SMALL_HAZARD = 0.1
_SERIES = tuple((-1.0) ** n / math.factorial(n) for n in range(9, -1, -1))

_NEGATIVE = np.uint64(2**63)  # a double's sign bit
_AHEAD = 4  # steps by which the paths are fetched before they are copied
_FEW_TRANCHES = 8  # up to here, trying each in turn is faster than a search

# One array with fixed offsets lets the compiler see that these cannot overlap.
_FORCE, _HAZARD, _ALIVE, _DEATHS, _ANNUITY, _SPARE, _SURVIVAL, _ROOT = range(0, 8 * _STRIP, _STRIP)


class Schedule(NamedTuple):
    """The cells that pay between the first date and the last. A named tuple can be passed to a kernel."""

    dates: Floats
    mortality: Floats
    """(cohort, step, 7), from `Force.steps`."""
    steps: Integers
    """(cohort,): how far it is followed."""
    later_level: Floats
    """(cohort, node): an annuity's value at the last date, from `Force.annuity_terms`."""
    later_slope: Floats
    first_cell: Integers
    """(cohort + 1,)"""
    cells: Integers
    """(cell, 5): the date at which it is settled, its kind, its group, and its first and last sums."""
    amount: Floats
    sums: Floats
    """(tranches + cells, 3): a strike, the funds of the cell's tranches before it, and the guarantees from it on."""


def grid(start: float, stop: float, steps_per_year: float, ends: Floats) -> Floats:
    """Regular dates counted from today, and every date on which a benefit ends."""
    regular = np.arange(math.ceil(stop * steps_per_year)) / steps_per_year
    inside = np.unique(np.concatenate([regular, ends]))
    inside = inside[(inside > start + SAME_DATE) & (inside < stop - SAME_DATE)]
    return np.concatenate([[start], inside[np.diff(inside, prepend=start) > SAME_DATE], [stop]])


def _running_sums(benefits: Benefits, cells: Integers) -> tuple[Integers, Floats]:
    """Each cell is summed apart, so that a small cell loses no digits to a large one."""
    first = benefits.first_tranche[cells]
    sizes = benefits.first_tranche[cells + 1] - first
    starts = np.append(0, np.cumsum(sizes + 1))
    sums = np.zeros((starts[-1], 3))
    for size in np.unique(sizes):
        tranches, rows = (x[sizes == size, None] + np.arange(size) for x in (first, starts[:-1]))
        sums[rows, 0] = benefits.strike[tranches]
        sums[rows + 1, 1] = benefits.fund[tranches].cumsum(axis=1)
        sums[rows, 2] = benefits.guarantee[tranches][:, ::-1].cumsum(axis=1)[:, ::-1]
    return starts, sums


def schedule(
    benefits: Benefits, force: Force, shift: Shift | None, lifetime: Floats, dates: Floats, *, final: bool
) -> Schedule:
    """If `final`, what lifelong benefits pay after the last date is valued at it. Otherwise it is left out."""
    later = benefits.end > dates[-1] + SAME_DATE
    cells = np.flatnonzero((benefits.end > dates[0] + SAME_DATE) & ~(later & (benefits.kind == UNIT_LINKED)))
    kind, cohort, later = benefits.kind[cells], benefits.cohort[cells], later[cells]
    date = np.minimum(dates.searchsorted(benefits.end[cells] - SAME_DATE), len(dates) - 1)
    if final:
        steps = np.zeros(len(lifetime), dtype=np.int64)
        np.maximum.at(steps, cohort, date)
    else:
        steps = np.full(len(lifetime), len(dates) - 1)
        kind = np.where(later & (kind == WHOLE_LIFE), TERM, kind)
    remaining = np.zeros((len(lifetime), 1))
    if final:
        annuitants = cohort[later & (kind == ANNUITY)]
        remaining[annuitants, 0] = lifetime[annuitants] - dates[-1]
    starts, sums = _running_sums(benefits, cells)
    mortality, (level, slope) = force.steps(np.diff(dates)), force.annuity_terms(remaining)
    if shift:
        mortality, level = shift.onto_steps(mortality, dates), level + shift.annuity_levels(dates[-1])
    return Schedule(
        dates,
        mortality,
        steps,
        level,
        slope,
        cohort.searchsorted(np.arange(len(lifetime) + 1)),
        np.column_stack([date, kind, benefits.group[cells], starts[:-1], starts[1:] - 1]),
        benefits.amount[cells],
        sums,
    )


@inline
def _next_force(force: float, z: float, growth: float, inflow: float, c: float, floor: float) -> float:
    mean: float = fma(growth, force, inflow)
    root: float = fma(c, z, math.sqrt(abs(mean - c * c)))
    return (root * root if mean >= c * c else mean * z * z) + floor


@inline
def _move_force(w: Floats, j: int, force: float, weight: float, rest: float, opening: float, twelfth: float) -> None:
    before, w[_FORCE + j] = w[_FORCE + j], force
    w[_HAZARD + j] = fma(weight, before + force, rest)
    w[_SPARE + j] = w[_ALIVE + j] * fma(-twelfth, before, opening)


@inline
def _find_survival(w: Floats) -> None:
    signs = np.uint64(0)  # gathering them is far cheaper than comparing
    for j in range(_STRIP):
        w[_SURVIVAL + j] = polynomial(w[_HAZARD + j], _SERIES)
        signs |= bits_of(_SMALL_HAZARD - abs(w[_HAZARD + j]))
    if signs >= _NEGATIVE:
        for j in range(_STRIP):
            hazard = w[_HAZARD + j]
            w[_SURVIVAL + j] = quick_exp(-hazard) if abs(hazard) > _SMALL_HAZARD else w[_SURVIVAL + j]


@kernel
def _advance(w: Floats, path: Floats, mortality: Floats, dates: Floats, start: int, stop: int) -> None:
    """Some steps of one cohort. For each step, `path` holds the shocks and then the discounted asset at its end.

    The annuity is the trapezoid rule with Euler and Maclaurin's correction, as survival's slope is -force x survival.
    Short loops overlap their iterations better than one long one. The last finds the next step's square roots, since
    its own work hides the wait for them. They serve unless some force is near zero.
    """
    has_roots = False
    for step in range(start, stop):
        growth, inflow, c = mortality[step, 0], mortality[step, 1], mortality[step, 2]
        floor, weight, rest = mortality[step, 3], mortality[step, 4], mortality[step, 5]
        years, at = dates[step + 1] - dates[step], np.uint64(2 * _STRIP * step)
        opening, half, twelfth = mortality[step, 6], years / 2, years * years / 12
        if has_roots:
            for j in range(_STRIP):
                root = fma(c, path[at + np.uint64(j)], w[_ROOT + j])
                _move_force(w, j, root * root + floor, weight, rest, opening, twelfth)
        else:
            for j in range(_STRIP):
                force = _next_force(w[_FORCE + j], path[at + np.uint64(j)], growth, inflow, c, floor)
                _move_force(w, j, force, weight, rest, opening, twelfth)
        _find_survival(w)
        after, signs = min(step + 1, stop - 1), np.uint64(0)
        growth, inflow, c = mortality[after, 0], mortality[after, 1], mortality[after, 2]
        for j in range(_STRIP):
            alive, asset = w[_ALIVE + j] * w[_SURVIVAL + j], path[at + np.uint64(_STRIP + j)]
            lived = fma(alive, fma(twelfth, w[_FORCE + j], half), w[_SPARE + j])
            w[_DEATHS + j] = fma(w[_ALIVE + j] - alive, asset, w[_DEATHS + j])
            w[_ANNUITY + j] = fma(lived, asset, w[_ANNUITY + j])
            w[_ALIVE + j] = alive
            square = fma(growth, w[_FORCE + j], inflow) - c * c
            w[_ROOT + j] = math.sqrt(square)
            signs |= bits_of(square)
        has_roots = bool(signs < _NEGATIVE)


@kernel
def _add_later_annuity(w: Floats, asset: Floats, levels: Floats, slopes: Floats) -> None:
    for j in range(_STRIP):
        w[_SPARE + j] = 0.0
    for node in range(len(levels)):
        level, slope = levels[node], slopes[node]
        for j in range(_STRIP):
            w[_SPARE + j] += quick_exp(fma(-slope, w[_FORCE + j], level))
    for j in range(_STRIP):
        w[_ANNUITY + j] += w[_SPARE + j] * w[_ALIVE + j] * asset[j]


@kernel
def _unit_linked(asset: Floats, discount: Floats, sums: Floats, place: Integers, out: Floats) -> None:
    """The sum over a cell of max(fund x asset, guarantee x discount). The paths search in step, with no branch."""
    count, size = len(discount), len(sums)
    if size <= _FEW_TRANCHES + 1:
        for passed in range(size):
            strike, funds, guarantees = sums[passed - 1, 0], sums[passed, 1], sums[passed, 2]
            for j in range(count):
                value = fma(funds, asset[j], guarantees * discount[j])
                out[j] = value if (passed == 0) | (strike * discount[j] <= asset[j]) else out[j]
        return
    for j in range(count):
        place[j] = 0
    while size > 1:
        half = size // 2
        for j in range(count):
            place[j] += half * (sums[np.uint64(place[j] + half - 1), 0] * discount[j] <= asset[j])
        size -= half
    for j in range(count):
        row = np.uint64(place[j])
        out[j] = fma(sums[row, 1], asset[j], sums[row, 2] * discount[j])


@kernel
def project(
    plan: Schedule, asset: Floats, discount: Floats, z: Floats, shocks: Integers, force: Floats, alive: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """Add each group's discounted payments to `out` (group, path), and move `force` and `alive` on in place.

    `asset` is the discounted value of a fund of 1 today and `discount` that of 1, both (step, path) at the
    steps' ends. `shocks` (1 or cohort, step) are the rows of z (row, path) that move mortality.
    `force` and `alive` are (cohort, path).
    """
    steps, paths = asset.shape
    w, path = aligned_zeros(8 * _STRIP), aligned_zeros(2 * _STRIP * steps)
    paid, place = np.zeros(_STRIP), np.zeros(_STRIP, dtype=np.int64)
    dates, mortality, cells, sums = plan.dates, plan.mortality, plan.cells, plan.sums
    for first in range(0, paths, _STRIP):
        count = min(_STRIP, paths - first)
        for step in range(steps):
            prefetch(asset, (step + _AHEAD) * paths + first, count)
            copy_run(asset[step], first, path, (2 * step + 1) * _STRIP, count)
        for cohort in range(len(force)):
            if cohort < len(shocks):
                for step in range(steps):
                    prefetch(z, shocks[cohort, min(step + _AHEAD, steps - 1)] * paths + first, count)
                    copy_run(z[shocks[cohort, step]], first, path, 2 * step * _STRIP, count)
            for j in range(_STRIP):
                w[_FORCE + j] = force[cohort, first + min(j, count - 1)]
                w[_ALIVE + j], w[_DEATHS + j], w[_ANNUITY + j] = 1.0, 0.0, 0.0
            cell, stop = plan.first_cell[cohort], plan.first_cell[cohort + 1]
            date = 0
            while date < plan.steps[cohort]:
                start, date = date, cells[cell, 0] if cell < stop else plan.steps[cohort]
                _advance(w, path, mortality[cohort], dates, start, date)
                now = path[(2 * date - 1) * _STRIP : 2 * date * _STRIP]
                if date == steps and plan.later_level[cohort, 0] > -math.inf:
                    _add_later_annuity(w, now, plan.later_level[cohort], plan.later_slope[cohort])
                while cell < stop and cells[cell, 0] == date:
                    kind, group, amount = cells[cell, 1], cells[cell, 2], plan.amount[cell]
                    if kind == UNIT_LINKED:
                        tranches = sums[cells[cell, 3] : cells[cell, 4] + 1]
                        _unit_linked(now, discount[date - 1, first : first + count], tranches, place, paid)
                        for j in range(count):
                            paid[j] *= w[_ALIVE + j]
                    else:
                        own = _ANNUITY if kind == ANNUITY else _DEATHS
                        sure = 1.0 if kind == WHOLE_LIFE else 0.0
                        accrued = w[own:]
                        for j in range(count):
                            paid[j] = amount * fma(sure * w[_ALIVE + j], now[j], accrued[j])
                    total, opening = out[group, first:], alive[cohort, first:]
                    for j in range(count):
                        total[j] += opening[j] * paid[j]
                    cell += 1
            for j in range(count):
                force[cohort, first + j] = w[_FORCE + j]
                alive[cohort, first + j] *= w[_ALIVE + j]
