"""Fits the guide: a polynomial, and then steps wherever its residuals jump at a threshold of one entry.

A model's value depends on its state alone, so an event shows in some entry, whether or not that is a driver.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.guided.guide import Guide, GuideStep
from scrflow.tasks.guided.polynomial import Terms, choose_terms, forward, solve
from scrflow.tasks.guided.residuals import stand_out, usual_size

_MOST_ENTRIES = 128  # searched for steps, the drivers first; each costs a sort
_MOST_STEPS, _MOST_REJECTED = 8, 3
_MOST_INSIDE = 0.4  # of the scenarios; designs favour rare events, so this is far more than their chance
_FEWEST_INSIDE = 3  # for a cut in a continuous entry, since some entry is extreme in any one scenario
_PLAINLY = 5.5  # standard errors, which chance does not reach among a hundred thousand cuts
_LEAST_SIZE = 0.05  # of the values' deviation: a smaller step only mends the polynomial's own shape
_LEAST_PURITY = 0.7  # the share that a step must explain of what lies beyond its cut, noise apart
_SLOPE_GAIN, _SCENARIOS_PER_SLOPE, _MOST_SLOPES = 12.0, 6, 4  # the gain is a squared t statistic
_FLAG_SHARE = 0.8  # an entry with one value this often is a flag, which powers of it would fit badly
_BENDING_SHARE = 0.1  # of the squared residuals
_UNBENDINGS = 3  # each time that some events are left out, the polynomial springs back and shows more
_FAR_OUT = 3.5  # deviations: an isolated residual beyond it is an event, and must not bend the polynomial


@dataclass(frozen=True)
class _Cut:
    """The `count` scenarios that are highest in side x entry."""

    entry: int
    side: int
    count: int
    slopes: tuple[int, ...] = ()


class _Search:
    """The entries of the fitting scenarios, each sorted once."""

    def __init__(self, entries: State, roots: Floats) -> None:
        self.names, self.roots = list(entries), roots
        self.table = np.array(list(entries.values()), np.float64)
        order, reach = np.argsort(self.table, axis=1), int(_MOST_INSIDE * len(roots))
        self.orders = {-1: order[:, : reach + 1], 1: order[:, : -reach - 2 : -1]}
        self.sorted = {side: side * np.take_along_axis(self.table, o, 1) for side, o in self.orders.items()}

    def inside(self, cut: _Cut) -> Integers:
        return np.asarray(self.orders[cut.side][cut.entry, : cut.count])

    def is_flag(self, cut: _Cut) -> bool:
        """Whether the scenarios just outside share one value."""
        outside = self.sorted[cut.side][cut.entry, cut.count : cut.count + 2]
        return bool(outside[0] == outside[-1])

    def best(self, residuals: Floats, entries: list[int]) -> tuple[_Cut, float]:
        """The cut that lowers the squared error most, and by how much."""
        found, terms, weights = (_Cut(entries[0], 1, 1), 0.0), residuals * self.roots, self.roots**2
        for side, orders in self.orders.items():
            order, values = orders[entries, :-1], self.sorted[side][entries]
            gains = np.cumsum(terms[order], axis=1) ** 2 / (np.cumsum(weights[order], axis=1) + 1e-300)
            gains *= values[:, :-1] > values[:, 1:]
            gains[:, : _FEWEST_INSIDE - 1] *= values[:, 1:_FEWEST_INSIDE] == values[:, 2 : _FEWEST_INSIDE + 1]
            row, place = np.unravel_index(np.argmax(gains), gains.shape)
            if gains[row, place] > found[1] * (1 + 1e-9):
                found = _Cut(entries[row], side, int(place) + 1), float(gains[row, place])
        flags = (_Cut(entry, side, found[0].count) for entry in entries for side in self.orders)
        same = (cut for cut in flags if self.is_flag(cut) and set(self.inside(cut)) == set(self.inside(found[0])))
        return next(same, found[0]), found[1]

    def columns(self, cut: _Cut) -> Floats:
        """(1 + slopes, scenario), weighted."""
        columns, rows = np.zeros((1 + len(cut.slopes), len(self.roots))), self.inside(cut)
        columns[:, rows] = np.vstack([np.ones(len(rows)), self.table[list(cut.slopes)][:, rows]]) * self.roots[rows]
        return columns

    def with_slopes(self, cut: _Cut, residuals: Floats) -> _Cut:
        rows = self.inside(cut)
        roots, unit = self.roots[rows], self.roots[rows] / (np.linalg.norm(self.roots[rows]) or 1.0)
        whole = np.vstack([self.table[:, rows] * roots, residuals[rows]])
        centred = whole - np.outer(whole @ unit, unit)
        products, most = centred @ centred.T, min(len(rows) // _SCENARIOS_PER_SLOPE, _MOST_SLOPES)
        least_gain = products[-1, -1] * _SLOPE_GAIN / (_SLOPE_GAIN + len(rows))
        chosen = forward(products[:-1, :-1], products[:-1, -1], (whole[:-1] ** 2).sum(axis=1), least_gain, most)
        return replace(cut, slopes=tuple(chosen))

    def step(self, cut: _Cut, coefficients: Floats) -> GuideStep:
        last, outside = self.sorted[cut.side][cut.entry, cut.count - 1 : cut.count + 1].tolist()
        amounts = coefficients[0] + coefficients[1:] @ self.table[list(cut.slopes)][:, self.inside(cut)]
        low, high, is_flag = float(amounts.min()), float(amounts.max()), self.is_flag(cut)
        return GuideStep(
            entry=self.names[cut.entry],
            side=cut.side,
            cut=outside if is_flag else (last + outside) / 2,
            edge=None if is_flag else last,
            size=float(coefficients[0]),
            slopes={self.names[entry]: float(c) for entry, c in zip(cut.slopes, coefficients[1:], strict=True)},
            bounds=[low - (high - low), high + (high - low)],
        )


@dataclass(frozen=True)
class _Joint:
    """The least-squares fit of steps together with a polynomial."""

    coefficients: list[Floats]
    amounts: list[Floats]
    """Of each step, weighted as the residuals are."""
    residuals: Floats

    @classmethod
    def of(cls, terms: Terms, search: _Search, cuts: list[_Cut], values: Floats) -> "_Joint":
        columns = [search.columns(cut) for cut in cuts]
        net = terms.residuals(np.vstack([*columns, values]))
        found = solve(net[:-1] @ net[:-1].T, net[:-1] @ net[-1])
        each = np.split(found, np.cumsum([len(own) for own in columns]))[:-1]
        return cls(each, [c @ own for c, own in zip(each, columns, strict=True)], net[-1] - found @ net[:-1])


def _is_sound(search: _Search, cut: _Cut, joint: _Joint, spread: float) -> bool:
    """Whether the newest step is large, and holds for nearly all scenarios beyond its cut."""
    rows, weights = search.inside(cut), search.roots**2
    explained, left = (float((part[rows] ** 2).sum()) for part in (joint.amounts[-1], joint.residuals))
    mass = float(weights[rows].sum())
    usual = (float((joint.residuals**2).sum()) - left) / max(float(weights.sum()) - mass, 1e-300)
    is_pure = search.is_flag(cut) or explained > _LEAST_PURITY * (explained + left - usual * mass)
    return is_pure and explained > mass * max((_LEAST_SIZE * spread) ** 2, 2 * usual)


def _find_cuts(terms: Terms, search: _Search, values: Floats, spread: float) -> list[_Cut]:
    cuts, rejected, roots = list[_Cut](), 0, search.roots
    entries, residuals = list(range(len(search.names))), terms.residuals(values)
    while entries and len(cuts) < _MOST_STEPS and rejected < _MOST_REJECTED:
        cut, _ = search.best(residuals, entries)
        rows = search.inside(cut)
        noise = math.sqrt(((residuals * roots) ** 2).sum() * (roots[rows] ** 4).sum() / (roots**4).sum())
        if abs(residuals[rows] @ roots[rows]) <= _PLAINLY * noise:
            break
        for _ in range(2):  # the polynomial had bent towards the step, and hid where it lies
            joint = _Joint.of(terms, search, [*cuts, cut], values)
            unexplained = joint.residuals + joint.amounts[-1]
            cut = search.with_slopes(search.best(unexplained, [cut.entry])[0], unexplained)
        joint = _Joint.of(terms, search, [*cuts, cut], values)
        if _is_sound(search, cut, joint, spread):
            cuts, residuals = [*cuts, cut], joint.residuals
        else:
            entries, rejected = [entry for entry in entries if entry != cut.entry], rejected + 1
    return cuts


def _is_flag(entry: Floats) -> bool:
    return bool(np.count_nonzero(entry == np.median(entry[:101].astype(np.float64))) > _FLAG_SHARE * len(entry))


def _steps(terms: Terms, entries: State, values: Floats, roots: Floats) -> tuple[GuideStep, ...]:
    search = _Search(entries, roots)
    if not (cuts := _find_cuts(terms, search, values * roots, float(np.std(values * roots)))):
        return ()
    return tuple(map(search.step, cuts, _Joint.of(terms, search, cuts, values * roots).coefficients))


def _bending(terms: Terms, values: Floats, noise: Floats, roots: Floats) -> NDArray[np.bool_]:
    """The events, if they weigh enough to bend the polynomial. The halves are `values` +- `noise`.

    A polynomial can bend so far that it hides them, so the search starts from its linear terms. That also catches
    a steep stretch of a smooth value, whose residuals run down to nothing where those of events stand apart.
    """
    spread, weights = usual_size(values, roots**2), roots**2
    for first in (terms.basis.degrees.sum(axis=1) <= 1, slice(None)):
        events, design = np.zeros(len(values), bool), terms.design[first]
        for _ in range(_UNBENDINGS):
            kept = design * ~events
            fitted = solve(kept @ kept.T, kept @ (values * roots)) @ design / roots
            sizes = np.abs(values - fitted)
            unusual = sizes > _FAR_OUT * usual_size(sizes, weights)
            unusual &= stand_out(np.array([values + noise, values - noise]), fitted, leniency=1.0)
            events, design = unusual & (sizes > np.maximum(spread, np.abs(fitted) / 2)), terms.design
            if (weights * sizes**2)[events].sum() <= _BENDING_SHARE * (weights @ sizes**2):
                return np.zeros(len(values), bool)
        if np.count_nonzero(unusual & (sizes < 0.6 * np.median(sizes[events]))) < events.sum() / 3:
            break
    return events


def fit_guide(
    state: State,
    drivers: tuple[str, ...],
    halves: Floats,
    weights: Floats,
    degree: int | None,
    known: NDArray[np.bool_] | bool = False,
) -> Guide:
    """`halves` (2, scenario) are the values from each half of the paths. The weights are positive.

    `known` marks the events that an earlier guide could not explain. Unless a step does, the polynomial ignores them.
    """
    names = [name for name in dict.fromkeys([*drivers, *state]) if (state[name] != state[name][0]).any()]
    smooth = {name: state[name] for name in names if name in drivers and not _is_flag(state[name])}
    smooth = smooth or {drivers[0]: np.zeros(len(weights))}
    mean = float(np.average(halves.mean(axis=0), weights=weights))
    values, roots = halves.mean(axis=0) - mean, np.sqrt(weights / weights.mean())
    terms = choose_terms(smooth, values, roots, degree)
    steps = _steps(terms, {name: state[name] for name in names[:_MOST_ENTRIES]}, values, roots) if names else ()
    events = np.zeros(len(values), bool) | known
    for step in steps:
        rows = np.flatnonzero(step.holds(state))
        events[rows] = False
        values[rows] -= step.amounts(state, rows)
    events |= _bending(terms, values, (halves[0] - halves[1]) / 2, roots)
    if steps or events.any():
        roots = roots * ~events
        terms = choose_terms(smooth, values, roots, degree)
    coefficients = terms.coefficients(values * roots)
    coefficients[0] += mean
    return Guide(terms.basis, coefficients, (float(values.min()) + mean, float(values.max()) + mean), steps)
