"""A finished guided run's samples, as errors of its proxy. It values nothing.

The tail sample is thin away from the SCR. The pilot and the screening cover the rest, but have no reference. So their
scenarios are compared within each set, which takes out the noise that it shares, and the tail sample gives the level.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from scrflow.pipeline.methods.checked import CheckedProxy
from scrflow.pipeline.methods.guided.simulations import Found, Simulations
from scrflow.pipeline.methods.guided.stages import SCREENING_SET_SIZE, GuidedRound
from scrflow.tasks.arrays import Floats, Integers, joined_states
from scrflow.tasks.contract.model import Model
from scrflow.tasks.correction.percentiles import ProxyDistribution, ProxyErrors
from scrflow.tasks.guided.samples import Control, Valued
from scrflow.tasks.guided.spread import Spread
from scrflow.tasks.statistic import Everything

_MOST_SCREENED, _SCREENED_NUMBERS = 2**15, 2**21  # their states are drawn again, which must take little time
_SMALL_SHARE = 0.25  # of a residual: so little of its noise that the loss is straight over it
_MOST_FITTED_SHARE = 0.25  # coefficients of the proxy for each scenario of a pilot that can still judge it
_INDICES = 5  # sums of all drivers, each of which was fitted too


def _screened(simulations: Simulations, rounds: list[GuidedRound]) -> list[Valued]:
    """The first scenarios of the last generation's largest screening sample."""
    generation = rounds[-1].generation.number
    own = [(plan.screening, n) for n, plan in enumerate(rounds, start=1) if plan.screening and n >= generation]
    if not own:
        return []
    screening, number = max(own, key=lambda pair: pair[0].scenarios)
    stage, draws = (whole := simulations.stages.screening(number, screening)), simulations.draws(whole)
    most = min(_MOST_SCREENED, _SCREENED_NUMBERS // len(draws.design.dtypes), stage.scenarios)
    stage = replace(stage, scenarios=max(most // SCREENING_SET_SIZE, 1) * SCREENING_SET_SIZE)
    found = simulations.engine.reduce(stage, Everything())
    state = joined_states([state for _, state, _ in draws.tiles(found.scenarios)], draws.design.dtypes)
    return [Valued.of(draws, replace(found, state=state))]


def _mean(values: Floats, weights: Floats, sets: Integers) -> tuple[float, float]:
    """With its 95% half-width."""
    weights = (weights + 1e-100) / (weights + 1e-100).sum()
    terms = np.bincount(sets, weights * (values - (mean := float(weights @ values)))).astype(np.float64)
    return mean, Spread.of(terms, np.zeros(len(terms))).margin


def _overlap(distribution: ProxyDistribution, level: float, losses: Floats) -> Floats:
    """Weights for the losses short of the quantile, which both the tail sample and an even one meet often."""
    score = float(ndtri(level))
    ends = sorted(distribution.quantile(float(ndtr(score * share))) for share in (0.45, 1.1))
    return np.where((ends[0] <= losses) & (losses <= ends[1]), 1.0, 0.0)


def _loss_errors(model: Model, control: Control, sample: Valued, fitted: Floats, residuals: Floats) -> Floats:
    """As `ProxyErrors` has them, from the residuals (batch, scenario) of the values."""
    own = control.losses(model, sample.state, fitted)
    if len(residuals) == 1:
        return (control.losses(model, sample.state, fitted + _SMALL_SHARE * residuals[0]) - own)[None] / _SMALL_SHARE
    return np.array(
        [control.losses(model, sample.state, fitted + r) - own for r in (residuals.mean(axis=0), *residuals)]
    )


def checked_proxy(
    simulations: Simulations, rounds: list[GuidedRound], pilots: list[Valued], found: Found
) -> CheckedProxy:
    """With no `rounds`, the run is one of an earlier release, and has only the samples in `found`."""
    model, level, rows = simulations.problem.model, simulations.stages.level, found.rows
    distribution, of_anchor = found.distribution, found.errors["reference and today"]
    control, today = found.control, replace(found.control, value0=found.anchor.value0 or 0.0)
    is_exact = simulations.allowance.limits.is_deterministic
    tail = ProxyErrors(rows.losses[0], rows.losses[1:] - rows.losses[0], rows.chances, rows.sets, of_anchor)
    tail_residuals = found.sample.values.mean(axis=0) - control.proxy.predict(found.sample.state)
    in_tail, tail_error = _mean(tail_residuals, rows.chances * _overlap(distribution, level, tail.proxy), rows.sets)

    def errors_of(sample: Valued, hidden: float) -> ProxyErrors:
        fitted, size = control.proxy.predict(sample.state), sample.set_size
        proxy, residuals = control.losses(model, sample.state, fitted), sample.values - fitted
        if is_exact:
            residuals, level_error, of_others = residuals[[0, 0]], 0.0, of_anchor
        else:
            by_set = residuals.reshape(len(residuals), -1, size)
            contrasts = ((by_set - by_set.mean(axis=2, keepdims=True)) * size / (size - 1)).reshape(residuals.shape)
            here, error = _mean(
                contrasts.mean(axis=0), sample.chances * _overlap(distribution, level, proxy), sample.sets
            )
            plain, plain_error = _mean(residuals.mean(axis=0), np.ones(len(proxy)), sample.sets)
            of_today = found.anchor.half_width(found.slopes[1], 0.0)
            ways = (in_tail - here, math.hypot(error, tail_error), of_anchor), (plain, plain_error, of_today)
            shift, level_error, of_others = min(ways, key=lambda way: math.hypot(*way[1:]))
            residuals = contrasts + shift
        start = today.losses(model, sample.state, fitted)
        moved = np.abs(today.losses(model, sample.state, fitted + level_error) - start)
        errors = _loss_errors(model, today, sample, fitted, residuals) + start - proxy
        shared = math.hypot(float(np.average(moved, weights=sample.chances)), of_others)
        return ProxyErrors(proxy, errors, sample.chances, sample.sets, shared, hidden)

    samples = [tail, *(errors_of(sample, 0.0) for sample in (_screened(simulations, rounds) if rounds else []))]
    fitted_terms = len(control.proxy.coefficients) + _INDICES * len(simulations.problem.drivers.names)
    for pilot in pilots:
        if (share := fitted_terms / len(pilot.chances)) <= _MOST_FITTED_SHARE:
            samples.append(errors_of(pilot, 2 * share))
    return CheckedProxy(distribution, samples, found.errors)
