"""Under `pricing`, is a year's value the mean of the next year's value and cash flow, discounted?

If it is not, every loss of that year is wrong by the gap. So a gap is measured against the deviation of that loss,
or against the first year's if that is larger: late in a run-off, there may be little risk and little at stake.
"""

import math
import time
from dataclasses import dataclass

import numpy as np

from scrflow.pipeline.runs.checks.values import ROUNDING, STANDARD_ERRORS, UNSEEN, Finding, paced
from scrflow.tasks.arrays import Floats, power_of_two
from scrflow.tasks.contract.ageing import Ageing, cash_flow_of, discount_of
from scrflow.tasks.contract.ageing_parts import Entries
from scrflow.tasks.contract.ageing_trial import walk
from scrflow.tasks.errors import ModelError
from scrflow.tasks.orsa.draws import repeated, taken
from scrflow.tasks.sampling.samplers import Sobol

_NAME = "martingale"
_CANDIDATES, _RANKS = 64, [1, 21, 42, 62]  # by value, since a guarantee pays in only a few states
_STATES, _REPLICATES = len(_RANKS), 32
_SETS = _STATES * _REPLICATES
_FEWEST_POINTS, _AMPLE_POINTS, _MOST_POINTS = 2, 64, 2**10  # in a set
_CONFIRMING_POINTS = 2**13
_SPREAD_SCENARIOS, _FEW_PATHS = 32, 8
_SECONDS, _TIMING_SECONDS = 1.5, 0.1
_CALL_NUMBERS = 2**19
_MATERIAL = 0.025  # of the loss's deviation: it moves a normal loss's SCR by 1%
_WIDEST = 0.2  # of it, that a test may overlook and yet pass: a usual risk premium, left in by mistake, is as large
_TINY = 1e-100
_SUSPECT_ERRORS, _MOST_SUSPECTS = 2.5, 3


@dataclass(frozen=True)
class _Pairing:
    """How a path from a year shares normals with the step and the path from the next year. All are valid.

    The path takes `first` normals of its own, or else the step's, and then those of the later path.
    """

    first: int = 0
    takes_step: bool = False


@dataclass(frozen=True)
class _Gaps:
    """Of one year, in its money. Each array has a figure for each state, and then one for their mean."""

    year: int
    value: Floats
    gap: Floats
    error: Floats
    noise: Floats
    """The largest gap that chance explains."""
    spread: Floats

    @property
    def material(self) -> Floats:
        """For one state, it is the gap that would alone make their mean's material."""
        return _MATERIAL * np.append(_STATES * self.spread[:-1], self.spread[-1])

    @property
    def seen(self) -> Floats:
        """The least gap that fails."""
        return self.material + self.noise

    @property
    def excess(self) -> Floats:
        """Above 1, it fails."""
        return np.asarray(np.abs(self.gap) / self.seen)

    @property
    def is_suspect(self) -> bool:
        return bool((np.abs(self.gap) > self.material + _SUSPECT_ERRORS * self.error).any())


def _with_mean(figures: Floats) -> Floats:
    return np.concatenate([figures, figures.mean(axis=0, keepdims=True)])


def _flat(z: Floats) -> Floats:
    """(dimension, set, point) -> (dimension, path)"""
    return z.reshape(len(z), -1)


class _Trial:
    def __init__(self, ageing: Ageing, seed: int) -> None:
        self.ageing, self._seed = ageing, seed
        self.walked = list(walk(ageing, seed, _CANDIDATES))
        self._states = {0: ageing.starts(_STATES)}
        self.pairing = _Pairing()
        self._spreads: dict[int, Floats] = {}

    def _normals(self, stream: str, dimension: int, sets: range, points: range) -> Floats:
        """(dimension, set, point). Each set is scrambled on its own."""
        z = np.empty((dimension, len(sets), len(points)))
        Sobol(self._seed, f"check/{stream}").inner(np.array(sets, np.int64), points.start, z)
        return z

    def _year_on(self, state: Entries, year: int, z: Floats, later: Floats, *, pricing: bool) -> Floats:
        """(n, k): the next value and cash flow, in this year's money. z is (dimension, n), `later` (inner, n, k)."""
        after = self.ageing.step(state, z, year, pricing=pricing)
        worth = self.ageing.inner(after, later, year + 1) + cash_flow_of(after)[:, None]
        return np.asarray((discount_of(after) / discount_of(state))[:, None] * worth)

    def states(self, year: int) -> Entries:
        """Real-world states of that year, from a poor one to a good one."""
        if year not in self._states:
            ageing, state = self.ageing, self.walked[year]
            z = self._normals("ranking", ageing.dimension + ageing.inner_dimension, range(1), range(_FEW_PATHS))
            step, later = np.split(z.repeat(_CANDIDATES, axis=1), [ageing.dimension])
            now, step, later = ageing.inner(state, later.copy(), year), _flat(step), _flat(later)[:, :, None]
            year_on = self._year_on(repeated(state, _FEW_PATHS), year, step, later, pricing=True)
            rows = (now + year_on.reshape(now.shape)).mean(axis=1).argsort()[_RANKS]
            self._states[year] = taken(state, rows)
        return self._states[year]

    def paths(self, year: int, stream: str, sets: range, points: range, pairing: _Pairing) -> Floats:
        """(2, set, point): the value now, and a year on. The sets go through the year's states in turn."""
        ageing = self.ageing
        state = taken(self.states(year), np.array(sets) % _STATES)
        before_later = ageing.dimension + pairing.first
        z = self._normals(f"{stream}/{year}", before_later + ageing.inner_dimension, sets, points)
        own = z[0 if pairing.takes_step else ageing.dimension :][: ageing.inner_dimension]
        now = ageing.inner(state, own.copy(), year)
        step, later = _flat(z[: ageing.dimension]), _flat(z[before_later:])[:, :, None]
        year_on = self._year_on(repeated(state, len(points)), year, step, later, pricing=True)
        return np.array([now, year_on.reshape(now.shape)])

    def _sample(self, year: int, stream: str, points: int, pairing: _Pairing) -> Floats:
        """The same for all sets, in calls of bounded size."""
        most = power_of_two(_CALL_NUMBERS / (self.ageing.dimension + self.ageing.inner_dimension), 1, 2**16)
        sets, each = min(most, _SETS), min(max(most // _SETS, 1), points)
        return np.block(
            [
                [
                    self.paths(year, stream, range(i, i + sets), range(j, j + each), pairing)
                    for j in range(0, points, each)
                ]
                for i in range(0, _SETS, sets)
            ]
        )

    def choose_pairing(self, points: int) -> None:
        """The one with the least noise, on normals that the test does not use."""
        pairings, year = [_Pairing(), _Pairing(takes_step=True)], self.ageing.years // 4
        if grid := self.ageing.model.time_grid("inner"):
            pairings.append(_Pairing(sum(end <= 1 + ROUNDING for end in grid.times) * len(grid.correlation)))

        def noise(pairing: _Pairing) -> float:
            now, year_on = self._sample(year, "pairing", points, pairing)
            return float((year_on - now).mean(axis=1).reshape(_REPLICATES, _STATES).var(axis=0).sum())

        self.pairing = min(pairings, key=noise)

    def _own_spread(self, year: int) -> Floats:
        """(state,): the deviation of the real-world loss. Scenarios share their inner paths, so most noise cancels."""
        if year not in self._spreads:
            ageing = self.ageing
            z = self._normals("scenarios", ageing.dimension, range(_STATES), range(_SPREAD_SCENARIOS))
            later = self._normals("spread", ageing.inner_dimension, range(_STATES), range(_FEW_PATHS))
            state, later = repeated(self.states(year), _SPREAD_SCENARIOS), later.repeat(_SPREAD_SCENARIOS, axis=1)
            worth = self._year_on(state, year, _flat(z), later, pricing=False)
            self._spreads[year] = worth.mean(axis=1).reshape(_STATES, -1).std(axis=1)
        return self._spreads[year]

    def gaps(self, year: int, stream: str, points: int) -> _Gaps:
        now, year_on = self._sample(year, stream, points, self.pairing).reshape(2, _REPLICATES, _STATES, points)
        paths = year_on - now
        means = _with_mean(paths.mean(axis=2).T)
        error = means.std(axis=1, ddof=1) / math.sqrt(_REPLICATES)
        # As in `allowed_gaps`: a sample may have too few of a rare, large payment.
        largest = np.abs(paths - paths.mean(axis=(0, 2), keepdims=True)).max()
        unseen = UNSEEN * largest / (points * np.array([*[_REPLICATES] * _STATES, _SETS]))
        noise = STANDARD_ERRORS * error + unseen
        value = now.mean(axis=(0, 2))
        least = self._own_spread(0).mean() / discount_of(self.states(year))
        rounding = max(ROUNDING * float(np.abs(value).max()) / _MATERIAL, _TINY)
        spread = np.maximum(self._own_spread(year), np.maximum(least, rounding))
        return _Gaps(year, _with_mean(value), means.mean(axis=1), error, noise, _with_mean(spread))


def _affordable_paths(trial: _Trial) -> float:
    rates = []

    def attempt(size: int) -> None:
        started, sets = time.perf_counter(), min(size, _SETS)
        trial.paths(0, "timing", range(sets), range(size // sets), _Pairing())
        rates.append(size / max(time.perf_counter() - started, 1e-9))

    numbers = trial.ageing.dimension + trial.ageing.inner_dimension
    paced(attempt, power_of_two(_CALL_NUMBERS / numbers, 1, 2**14), _TIMING_SECONDS)
    return _SECONDS * max(rates)


def _years_to_test(years: int, paths: float) -> list[int]:
    """All of them if there is time. Otherwise the first two, the last, and some that are evenly spaced."""
    count = max(int(paths / (_AMPLE_POINTS * _SETS)) - 1, 3)
    spaced = np.linspace(0, years - 1, min(count, years)).round().astype(int).tolist()
    return sorted({*spaced, min(1, years - 1)})


def _failure(trial: _Trial, found: _Gaps) -> Finding:
    i = _STATES if found.excess[_STATES] > 1 else int(found.excess.argmax())
    if found.year == 0:
        place = "at `start`"
    elif i == _STATES:
        place = f"in year {found.year}, over {_STATES} states"
    else:
        entries = list(trial.states(found.year).items())[:4]
        place = f"in year {found.year}, at " + ", ".join(f"{name} = {entry[i]:.6g}" for name, entry in entries)
    causes = (
        "Look for a real-world drift that is left in under `pricing`, a cash flow that is dropped or counted twice, a "
        "wrong `discount`, or an inner() that is not in its own year's money."
    )
    if found.year == trial.ageing.years - 1:
        causes += " This is the last year, so `years` may also end before the cash flows of inner() do."
    return Finding(
        _NAME,
        "failed",
        f"{place}, inner() gives {found.value[i]:.6g}. After a step under `pricing`, the discounted value and cash "
        f"flow have a mean of {found.value[i] + found.gap[i]:.6g}.\nThe gap is {found.gap[i]:.3g} (standard error "
        f"{found.error[i]:.2g}), and a year's loss has a deviation of {found.spread[i]:.3g}.\n{causes}",
    )


def _no_failure(tested: list[_Gaps], years: int) -> Finding:
    """By each year's mean over its states."""
    largest = max(tested, key=lambda found: abs(found.gap[-1]) / found.spread[-1])
    seen = max(found.seen[-1] / found.spread[-1] for found in tested)
    which = "every year" if len(tested) == years else f"{len(tested)} of {years} years"
    detail = (
        f"in {which}, the largest gap is {largest.gap[-1]:.2g} (standard error {largest.error[-1]:.2g}), in year "
        f"{largest.year}.\nThat is {abs(largest.gap[-1]) / largest.spread[-1]:.2%} of the deviation of a year's "
        f"loss. A gap of {seen:.1%} would show in any year that was tested"
    )
    if seen > _WIDEST:
        return Finding(_NAME, "skipped", f"the paths are too few to pass: {detail}")
    return Finding(_NAME, "passed", detail)


def _martingale(trial: _Trial) -> Finding:
    paths, years = _affordable_paths(trial), trial.ageing.years
    chosen = _years_to_test(years, paths)
    if (each := paths / _SETS / len(chosen)) < _FEWEST_POINTS + _FEW_PATHS:
        return Finding(_NAME, "skipped", f"the model is too slow: there was time for only {paths:,.0f} paths")
    points = power_of_two(each, _FEWEST_POINTS, _MOST_POINTS)
    trial.choose_pairing(max(points // 8, _FEWEST_POINTS))
    tested = {year: trial.gaps(year, "martingale", points) for year in chosen}

    # Among so many figures some are far out by chance. So only fresh paths, and more of them, can fail the model.
    suspects = sorted((found for found in tested.values() if found.is_suspect), key=lambda found: -found.excess.max())
    more = power_of_two(paths / _SETS / 2, points, _CONFIRMING_POINTS)
    for year in (suspect.year for suspect in suspects[:_MOST_SUSPECTS]):
        tested[year] = trial.gaps(year, "confirming", more)
        if tested[year].excess.max() > 1:
            return _failure(trial, tested[year])
    return _no_failure(list(tested.values()), years)


def _pricing(trial: _Trial, seed: int) -> list[Finding]:
    priced = walk(trial.ageing, seed, _CANDIDATES, pricing=True)
    pairs = zip(trial.walked, priced, strict=True)
    if not all(np.array_equal(real[name], other[name]) for real, other in pairs for name in real):
        return []
    detail = (
        "step() gives the same states with and without `pricing`, in every year. That is right only if no asset earns "
        "a risk premium in the real world."
    )
    return [Finding("pricing", "warning", detail)]


def ageing_findings(ageing: Ageing, seed: int) -> list[Finding]:
    try:
        trial = _Trial(ageing, seed)
        return [_martingale(trial), *_pricing(trial, seed)]
    except ModelError as error:
        return [Finding(_NAME, "failed", str(error))]
