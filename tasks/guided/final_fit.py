"""The proxy that a finished run keeps: a function of the drivers alone, for the base as well as for the tail.

A control variate need only be good near the quantile, and may rest on any entry of the state. This fit starts from the
last one, and keeps its terms and thresholds where it would be slow to find them again. The coefficients come from every
sample, by generalised least squares with a random effect for each set.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit, ndtr

from scrflow.tasks.arrays import Floats, State, joined_states
from scrflow.tasks.capital.loss import Point, as_state
from scrflow.tasks.guided.fit import FAR_OUT, fit_proxy, own_residuals, stand_out, usual_size
from scrflow.tasks.guided.plan import SET_SIZE
from scrflow.tasks.guided.samples import Valued
from scrflow.tasks.proxy.basis import Basis
from scrflow.tasks.proxy.regression import GROUPS, Proxy
from scrflow.tasks.proxy.steps import ProxyStep
from scrflow.tasks.sampling.samplers import Random

_MOST_SCENARIOS = 2**14  # of each sample: with so many, misfit outweighs the noise
_LEAST_NOISE = 1e-3  # of the noisiest sample's: an exact one must not drown the others in its rounding
_KNOWN_WEIGHT = 100  # of a known value, over that of all scenarios together
_FEW_DRIVERS = 16  # with no more, it is quick to choose the terms again
_PASSES = 2  # the first weighs by the control's residuals, and the second by this fit's


class Known(NamedTuple):
    """A value that is known far better than any scenario's."""

    point: Point
    value: float


def _thinned(sample: Valued, emphasis: Floats) -> tuple[Valued, Floats]:
    """To whole sets, picked at random: a file may be sorted, and every second Sobol point lies in one slab."""
    if len(emphasis) <= _MOST_SCENARIOS:
        return sample, emphasis
    order = np.argsort(Random(0, "final fit").outer(1, range(len(emphasis) // sample.set_size))[0])
    rows = np.flatnonzero(np.isin(sample.sets, order[: _MOST_SCENARIOS // sample.set_size]))
    state, values = {name: entry[rows] for name, entry in sample.state.items()}, sample.values[:, rows]
    return Valued(state, values, sample.chances[rows], sample.set_size, sample.paths, 0 * values), emphasis[rows]


def _with_all_drivers(control: Proxy, drivers: tuple[str, ...]) -> Proxy:
    """With a column for each, and with no idle coordinate."""
    basis, used = control.basis, control.basis.degrees.any(axis=0)
    columns = [drivers.index(name) for name in basis.drivers]
    centre, transform = np.zeros(len(drivers)), np.zeros((np.count_nonzero(used), len(drivers)))
    centre[columns], transform[:, columns] = basis.centre, basis.transform[used]
    steps = tuple(step if step.slope else replace(step, along=min(step.loadings)) for step in control.steps)
    return replace(control, basis=Basis(basis.family, drivers, centre, transform, basis.degrees[:, used]), steps=steps)


def _design(proxy: Proxy, state: State) -> Floats:
    return np.vstack([proxy.basis.design(state), *(step(state) for step in proxy.steps)])


@dataclass(frozen=True)
class _Rows:
    """A sample with the design (term, scenario) of its scenarios."""

    sample: Valued
    emphasis: Floats
    design: Floats

    def residuals(self, coefficients: Floats) -> Floats:
        return own_residuals(self.sample, coefficients @ self.design, self.emphasis)

    def products(self, coefficients: Floats, residuals: Floats, noise: float, *, sets_level: bool) -> Floats:
        """(refit, term + 1, term + 1): the weighted products of the design and of what the coefficients leave.

        The first is of all scenarios, and each of the others lacks a group.
        """
        size, fitted, values = self.sample.set_size, coefficients @ self.design, self.sample.values.mean(axis=0)
        spread = np.abs(values - (middle := np.median(values)))
        # Where the polynomial is far out and the value is not, the scenario is no event, and must pull it back.
        has_swung = np.abs(fitted - middle) > FAR_OUT * (spread + usual_size(spread, self.emphasis))
        is_event = stand_out(residuals, size, max(noise, usual_size(fitted - fitted.mean(), self.emphasis) / FAR_OUT))
        weights = self.emphasis / noise**2 * (~is_event | has_swung) + 1e-200
        rows = np.vstack([self.design, values - fitted])
        if size > 1:  # each set loses as much of its mean as the noise that it shares accounts for
            shared = (values - fitted - residuals.mean(axis=0))[::size].var()
            totals = weights.reshape(-1, size).sum(axis=1)
            means = (rows * weights).reshape(len(rows), -1, size).sum(axis=2) / totals
            rows -= (means * (1 - 1 / np.sqrt(1 + shared * totals))).repeat(size, axis=1)
        elif not sets_level:  # files may be those of an earlier date
            rows -= (rows @ weights / weights.sum())[:, None]
        rows *= np.sqrt(weights)
        groups = np.arange(len(values)) // (size if size > 1 else SET_SIZE - 1) % GROUPS
        parts = np.array([(own := rows[:, groups == group]) @ own.T for group in range(GROUPS)])
        whole = parts.sum(axis=0)
        return np.concatenate([whole[None], whole - parts])


def _solved(products: Floats) -> Floats:
    """(refit, term). What the data cannot tell apart stays at 0."""
    scale = np.sqrt(np.diag(products[0])[:-1]) + 1e-150
    regular = products[:, :-1, :-1] / scale / scale[:, None] + 1e-12 * np.eye(len(scale))
    return np.asarray(np.linalg.solve(regular, (products[:, :-1, -1] / scale)[..., None])[..., 0] / scale)


def _refitted(proxy: Proxy, samples: Sequence[Valued], emphasis: Sequence[Floats], known: Known | None) -> Proxy:
    parts = [_Rows(own, stress, _design(proxy, own.state)) for own, stress in zip(samples, emphasis, strict=True)]
    found = proxy.coefficients[None]
    for _ in range(_PASSES):
        residuals = [part.residuals(found[0]) for part in parts]
        noises = [usual_size(own.mean(axis=0), part.emphasis) for part, own in zip(parts, residuals, strict=True)]
        least = max(_LEAST_NOISE * max(noises), 1e-9 * float(samples[-1].values.std()), 1e-50)
        products = sum(
            part.products(found[0], own, max(noise, least), sets_level=part is parts[-1])
            for part, own, noise in zip(parts, residuals, noises, strict=True)
        )
        assert isinstance(products, np.ndarray)
        if known:
            row = _design(proxy, as_state(known.point))[:, 0]
            row = np.append(row, known.value - found[0] @ row)
            products += _KNOWN_WEIGHT * products[0, 0, 0] * np.outer(row, row)
        found = found[0] + _solved(products)
    terms = len(proxy.basis.degrees)
    smooth = [found[0, :terms] @ part.design[:terms] + part.residuals(found[0]).mean(axis=0) for part in parts]
    if known:
        smooth.append(found[0, :terms] @ proxy.basis.design(as_state(known.point)))
    bounds = float(min(map(np.min, smooth))), float(max(map(np.max, smooth)))
    return replace(proxy, coefficients=found[0], leave_outs=found[1:], rank=terms, bounds=bounds)


def _in_drivers(step: ProxyStep, state: State, drivers: tuple[str, ...]) -> ProxyStep:
    """The like step in the sum of drivers that best parts its two sides, by logistic regression."""
    table, sides = np.array([state[name] for name in drivers], np.float64), np.where(step(state) != 0, 1.0, -1.0)
    centre, scale = table.mean(axis=1), np.where(np.ptp(table, axis=1) > 0, table.std(axis=1), np.inf)
    signed = np.vstack([(table - centre[:, None]) / scale[:, None], np.ones(len(sides))]) * sides

    def cost(slopes: Floats) -> tuple[float, Floats]:
        margins = slopes @ signed
        return float(np.logaddexp(0, -margins).sum()), -signed @ expit(-margins)

    found = minimize(cost, np.zeros(len(signed)), jac=True, method="L-BFGS-B", options={"maxiter": 100}).x
    loadings = found[:-1] / scale
    if step.along not in drivers:
        step = replace(step, size=step.size + step.slope * state[step.along].mean(), along=drivers[0], slope=0.0)
    cut = float(loadings @ centre - found[-1])
    return replace(step, loadings=dict(zip(drivers, loadings.tolist(), strict=True)), cut=cut)


def _without_steps(proxy: Proxy, kept: list[bool], seen: State) -> Proxy:
    """Each of the others gives way to its mean over the scenarios `seen`."""
    terms, found = len(proxy.basis.degrees), np.vstack([proxy.coefficients, proxy.leave_outs])
    means = [0.0 if is_kept else step(seen).mean() for step, is_kept in zip(proxy.steps, kept, strict=True)]
    found[:, 0] += (shifts := found[:, terms:] @ means)
    found, bounds = found[:, [True] * terms + kept], proxy.shifted(float(shifts[0])).bounds
    steps = tuple(itertools.compress(proxy.steps, kept))
    return replace(proxy, coefficients=found[0], leave_outs=found[1:], bounds=bounds, steps=steps)


def final_fit(
    control: Proxy,
    samples: Sequence[Valued],
    emphasis: Sequence[Floats],
    drivers: tuple[str, ...],
    degree: int | None,
    seen: State,
    known: Known | None,
) -> Proxy:
    """It has refits, and passes through the `known` value. `seen` is a sample of the real world.

    A sample without sets has a level of its own, unless it is the last.
    """
    samples, emphasis = zip(*map(_thinned, samples, emphasis), strict=True)
    start = _with_all_drivers(control, drivers)

    def chosen_again() -> Proxy:
        return _with_all_drivers(fit_proxy(samples, emphasis, drivers, degree, control, drivers_alone=True), drivers)

    is_in_drivers = [{*step.loadings, step.along} <= {*drivers} for step in start.steps]
    if all(is_in_drivers):
        return _refitted(chosen_again() if len(drivers) <= _FEW_DRIVERS else start, samples, emphasis, known)
    # If the other entry follows from the drivers, they can take its place. If not, the tail samples favour it
    # unseen, and a fit to the drivers alone would charge its loss to every scenario.
    whole, state = _refitted(start, samples, emphasis, None), joined_states([own.state for own in samples], seen)
    steps = zip(start.steps, is_in_drivers, strict=True)
    moved = replace(start, steps=tuple(step if is_in else _in_drivers(step, state, drivers) for step, is_in in steps))
    replaced, values = (
        [_refitted(own, samples, emphasis, known) for own in (moved, chosen_again())],
        whole.predict(seen),
    )
    rivals = [_without_steps(whole, is_in_drivers, seen), *replaced]
    return min(rivals, key=lambda proxy: float(np.mean((proxy.predict(seen) - values) ** 2)))


def fitted_ranges(samples: Sequence[Valued], emphasis: Sequence[Floats], base: Point) -> dict[str, tuple[float, float]]:
    """Of the base, and of the scenarios that had a fair weight. A widened sample has others much further out."""
    kept = [
        {name: sample.state[name][stress >= 0.1] for name in base}
        for sample, stress in zip(samples, emphasis, strict=True)
    ]
    state = joined_states([*kept, as_state(base)], base)
    return {name: (float(entry.min()), float(entry.max())) for name, entry in state.items()}


def matching_loss(losses: Floats, others: Floats, chances: Floats, loss: float, bandwidth: float) -> float:
    """The value that the `others` exceed as often as the `losses` of the same scenarios exceed `loss`.

    If that is the VaR of the `losses`, it is that of the `others`, with most of the sample's own error taken out.
    """
    chance = np.clip(chances @ ndtr((losses - loss) / bandwidth) / chances.sum(), 1e-9, 1 - 1e-9) * chances.sum()
    low, high = others.min() - 10 * bandwidth, others.max() + 10 * bandwidth
    return float(brentq(lambda x: chances @ ndtr((others - x) / bandwidth) - chance, low, high, xtol=1e-6 * bandwidth))
