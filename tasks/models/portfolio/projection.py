"""Follows every cohort along given market paths, and adds up what its policies pay.

A path costs cohorts x steps, and one search for each unit-linked cell.
"""

import math

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.compiled.elementary import polynomial, quick_exp
from scrflow.tasks.compiled.jit import inline, kernel
from scrflow.tasks.compiled.lanes import fma
from scrflow.tasks.compiled.strips import aligned_zeros, copy_run, prefetch
from scrflow.tasks.models.portfolio.benefits import WHOLE_LIFE
from scrflow.tasks.models.portfolio.policies import ANNUITY, UNIT_LINKED
from scrflow.tasks.models.portfolio.schedule import Schedule

_LANES = 64
"""Paths followed together: few enough that their steps stay in cache while every cohort reads them."""

# Up to this hazard in a step, a short series gives exp(-hazard) to rounding error at a third of the cost.
_SMALL_HAZARD = 0.1
_SURVIVAL = tuple((-1.0) ** n / math.factorial(n) for n in range(9, -1, -1))

_AHEAD = 4  # steps by which the paths are fetched before they are copied
_FEW_TRANCHES = 8  # up to here, trying each in turn is faster than a search

# One array with fixed offsets lets the compiler see that these cannot overlap.
_FORCE, _HAZARD, _ALIVE, _DEATHS, _ANNUITY, _SPARE, _NEXT = range(0, 7 * _LANES, _LANES)


@inline
def _next_force(force: float, z: float, growth: float, inflow: float, c: float, floor: float) -> float:
    mean: float = fma(growth, force, inflow)
    root: float = fma(c, z, math.sqrt(abs(mean - c * c)))
    return (root * root if mean >= c * c else mean * z * z) + floor


@kernel
def _advance(lanes: Floats, path: Floats, mortality: Floats, dates: Floats, start: int, stop: int) -> None:
    """Some steps of one cohort. For each step, `path` holds the shocks and then the discounted asset at its end.

    The annuity is the trapezoid rule with Euler and Maclaurin's correction, as survival's slope is -force x survival.
    """
    for step in range(start, stop):
        growth, inflow, c = mortality[step, 0], mortality[step, 1], mortality[step, 2]
        floor, weight, rest = mortality[step, 3], mortality[step, 4], mortality[step, 5]
        years, at = dates[step + 1] - dates[step], np.uint64(2 * _LANES * step)
        opening, half, twelfth = mortality[step, 6], years / 2, years * years / 12
        # Short loops overlap their iterations better than one long chain of a root and an exponential.
        for j in range(_LANES):
            before = lanes[_FORCE + j]
            force = _next_force(before, path[at + np.uint64(j)], growth, inflow, c, floor)
            lanes[_FORCE + j] = force
            lanes[_HAZARD + j] = fma(weight, before + force, rest)
            lanes[_SPARE + j] = lanes[_ALIVE + j] * fma(-twelfth, before, opening)
        large = False
        for j in range(_LANES):
            lanes[_NEXT + j] = polynomial(lanes[_HAZARD + j], _SURVIVAL)
            large |= abs(lanes[_HAZARD + j]) > _SMALL_HAZARD
        if large:
            for j in range(_LANES):
                hazard = lanes[_HAZARD + j]
                lanes[_NEXT + j] = quick_exp(-hazard) if abs(hazard) > _SMALL_HAZARD else lanes[_NEXT + j]
        for j in range(_LANES):
            alive, asset = lanes[_ALIVE + j] * lanes[_NEXT + j], path[at + np.uint64(_LANES + j)]
            lived = fma(alive, fma(twelfth, lanes[_FORCE + j], half), lanes[_SPARE + j])
            lanes[_DEATHS + j] = fma(lanes[_ALIVE + j] - alive, asset, lanes[_DEATHS + j])
            lanes[_ANNUITY + j] = fma(lived, asset, lanes[_ANNUITY + j])
            lanes[_ALIVE + j] = alive


@kernel
def _add_later_annuity(lanes: Floats, asset: Floats, levels: Floats, slopes: Floats) -> None:
    for j in range(_LANES):
        lanes[_SPARE + j] = 0.0
    for node in range(len(levels)):
        level, slope = levels[node], slopes[node]
        for j in range(_LANES):
            lanes[_SPARE + j] += quick_exp(fma(-slope, lanes[_FORCE + j], level))
    for j in range(_LANES):
        lanes[_ANNUITY + j] += lanes[_SPARE + j] * lanes[_ALIVE + j] * asset[j]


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
    plan: Schedule, asset: Floats, discount: Floats, shocks: Floats, force: Floats, alive: Floats, out: Floats
) -> None:
    """Add each group's discounted payments to `out` (group, path), and move `force` and `alive` on in place.

    `asset` is the discounted value of a fund of 1 today and `discount` that of 1, both (step, path) at the
    steps' ends. `shocks` is (1 or cohort, step, path). `force` and `alive` are (cohort, path).
    """
    steps, paths = asset.shape
    lanes, path = aligned_zeros(7 * _LANES), aligned_zeros(2 * _LANES * steps)
    paid, place = np.zeros(_LANES), np.zeros(_LANES, dtype=np.int64)
    dates, mortality, cells, sums = plan.dates, plan.mortality, plan.cells, plan.sums
    for first in range(0, paths, _LANES):
        count = min(_LANES, paths - first)
        for step in range(steps):
            prefetch(asset, (step + _AHEAD) * paths + first, count)
            copy_run(asset[step], first, path, (2 * step + 1) * _LANES, count)
        for cohort in range(len(force)):
            if cohort < len(shocks):
                for step in range(steps):
                    prefetch(shocks, (cohort * steps + step + _AHEAD) * paths + first, count)
                    copy_run(shocks[cohort, step], first, path, 2 * step * _LANES, count)
            for j in range(_LANES):
                lanes[_FORCE + j] = force[cohort, first + min(j, count - 1)]
                lanes[_ALIVE + j], lanes[_DEATHS + j], lanes[_ANNUITY + j] = 1.0, 0.0, 0.0
            cell, stop = plan.first_cell[cohort], plan.first_cell[cohort + 1]
            date = 0
            while date < plan.steps[cohort]:
                start, date = date, cells[cell, 0] if cell < stop else plan.steps[cohort]
                _advance(lanes, path, mortality[cohort], dates, start, date)
                now = path[(2 * date - 1) * _LANES : 2 * date * _LANES]
                if date == steps and plan.later_level[cohort, 0] > -math.inf:
                    _add_later_annuity(lanes, now, plan.later_level[cohort], plan.later_slope[cohort])
                while cell < stop and cells[cell, 0] == date:
                    kind, group, amount = cells[cell, 1], cells[cell, 2], plan.amount[cell]
                    if kind == UNIT_LINKED:
                        tranches = sums[cells[cell, 3] : cells[cell, 4] + 1]
                        _unit_linked(now, discount[date - 1, first : first + count], tranches, place, paid)
                        for j in range(count):
                            paid[j] *= lanes[_ALIVE + j]
                    else:
                        own, sure = (_ANNUITY if kind == ANNUITY else _DEATHS), 1.0 * (kind == WHOLE_LIFE)
                        accrued = lanes[own:]
                        for j in range(count):
                            paid[j] = amount * fma(sure * lanes[_ALIVE + j], now[j], accrued[j])
                    total, opening = out[group, first:], alive[cohort, first:]
                    for j in range(count):
                        total[j] += opening[j] * paid[j]
                    cell += 1
            for j in range(count):
                force[cohort, first + j] = lanes[_FORCE + j]
                alive[cohort, first + j] *= lanes[_ALIVE + j]
