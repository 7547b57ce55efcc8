"""A finished guided run's samples, as errors of its proxy. It values nothing.

The tail sample is thin away from the SCR. The pilot and the screening cover the rest, but have no reference. So their
scenarios are compared within each set, which takes out the noise that it shares, and the tail sample gives the level.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from scrflow.pipeline.methods.checked import CheckedProxy
from scrflow.pipeline.methods.guided.simulations import Found, Simulations
from scrflow.pipeline.methods.guided.stages import SCREENING_SET_SIZE, GuidedRound
from scrflow.tasks.arrays import Floats, Integers, joined_states
from scrflow.tasks.correction.percentiles import ProxyErrors
from scrflow.tasks.guided.samples import Valued
from scrflow.tasks.guided.spread import Spread
from scrflow.tasks.statistic import Everything

_MOST_SCREENED, _SCREENED_NUMBERS = 2**15, 2**21  # their states are drawn again, which must take little time
_SMALL_SHARE = 0.25  # of a residual: so little of its noise that the loss is straight over it
_MOST_FITTED_SHARE = 0.25  # coefficients of the proxy for each scenario of a pilot that can still judge it
_OVERLAP = np.array([-1.4, 0.25])  # in normal scores, outwards from the run's level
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


class _Level(NamedTuple):
    """A mean residual of the values, with each set's term in its error, and the half-width of any other error."""

    value: float
    terms: Floats
    other: float = 0.0

    @classmethod
    def of(cls, residuals: Floats, weights: Floats, sets: Integers) -> "_Level":
        weights = (weights + 1e-100) / (weights + 1e-100).sum()
        mean = float(weights @ residuals)
        return cls(mean, np.bincount(sets, weights * (residuals - mean)).astype(np.float64))

    @property
    def half_width(self) -> float:
        return math.hypot(Spread.of(self.terms, np.zeros(len(self.terms))).margin, self.other)


@dataclass(frozen=True)
class _Errors:
    """Turns a run's samples into errors of its last proxy."""

    simulations: Simulations
    found: Found

    @property
    def _of_anchor(self) -> float:
        return self.found.errors["reference and today"]

    @cached_property
    def of_tail(self) -> ProxyErrors:
        rows = self.found.rows
        return ProxyErrors(rows.losses[0], rows.losses[1:] - rows.losses[0], rows.chances, rows.sets, self._of_anchor)

    def _overlap(self, losses: Floats) -> Floats:
        """1 for the losses around and short of the quantile, which the tail sample and an even one both meet often."""
        score = float(ndtri(self.simulations.stages.level))
        levels = ndtr(score + math.copysign(1, score) * _OVERLAP).tolist()
        low, high = sorted(map(self.found.distribution.quantile, levels))
        return np.where((low <= losses) & (losses <= high), 1.0, 0.0)

    @cached_property
    def _level_in_tail(self) -> _Level:
        sample, tail = self.found.sample, self.of_tail
        residuals = sample.values.mean(axis=0) - self.found.proxy.predict(sample.state)
        return _Level.of(residuals, tail.chances * self._overlap(tail.proxy), tail.sets)

    def _levelled(self, sample: Valued, proxy: Floats, residuals: Floats) -> tuple[Floats, _Level, float]:
        """The residuals (batch, scenario) without their sets' noise, their level, and today's error in their losses.

        The level is the tail sample's where the two overlap, or else the sample's own if that is better known.
        """
        size, in_tail, (by_value, by_today) = sample.set_size, self._level_in_tail, self.found.slopes
        by_set = residuals.reshape(len(residuals), -1, size)
        contrasts = ((by_set - by_set.mean(axis=2, keepdims=True)) * size / (size - 1)).reshape(residuals.shape)
        here = _Level.of(contrasts.mean(axis=0), sample.chances * self._overlap(proxy), sample.sets)
        ways = [
            (_Level(in_tail.value - here.value, -here.terms, in_tail.half_width), self._of_anchor),
            (
                _Level.of(residuals.mean(axis=0), np.ones(len(proxy)), sample.sets),
                self.found.anchor.half_width(by_today, 0.0),
            ),
        ]
        level, of_today = min(ways, key=lambda way: math.hypot(by_value * way[0].half_width, way[1]))
        return contrasts + level.value, level, of_today

    def of_body(self, sample: Valued, hidden: float = 0.0) -> ProxyErrors:
        model, control = self.simulations.problem.model, self.found.control
        fitted, value0 = control.proxy.predict(sample.state), self.found.anchor.value0 or 0.0
        proxy, residuals = control.losses(model, sample.state, fitted), sample.values - fitted

        def errors(residuals: Floats | float) -> Floats:
            return model.loss(sample.state, fitted + residuals, value0, range(len(proxy))) - proxy

        if self.simulations.allowance.limits.is_deterministic:
            return ProxyErrors(proxy, np.array([errors(residuals[0])] * 3), sample.chances, sample.sets, 0.0, hidden)
        residuals, level, of_today = self._levelled(sample, proxy, residuals)
        at_level, step = errors(level.value), level.half_width or 1.0
        slope = float(np.average(errors(level.value + step) - at_level, weights=sample.chances)) / step
        if len(residuals) > 1:
            found, bias = [errors(own) for own in (residuals.mean(axis=0), *residuals)], np.zeros(len(proxy))
        else:
            small, double = (
                at_level + (errors(level.value + share * (residuals[0] - level.value)) - at_level) / share
                for share in (_SMALL_SHARE, 2 * _SMALL_SHARE)
            )
            found, bias = [small], double - small
        shared = math.hypot(slope * level.other, of_today)
        terms = slope * level.terms
        return ProxyErrors(proxy, np.array(found), sample.chances, sample.sets, shared, hidden, terms, bias)


def checked_proxy(
    simulations: Simulations, rounds: list[GuidedRound], pilots: list[Valued], found: Found
) -> CheckedProxy:
    """With no `rounds`, the run is one of an earlier release, and has only the samples in `found`."""
    errors = _Errors(simulations, found)
    samples = [errors.of_tail, *map(errors.of_body, _screened(simulations, rounds) if rounds else [])]
    fitted_terms = len(found.proxy.coefficients) + _INDICES * len(simulations.problem.drivers.names)
    for pilot in pilots:
        if (share := fitted_terms / len(pilot.chances)) <= _MOST_FITTED_SHARE:
            samples.append(errors.of_body(pilot, hidden=2 * share))
    # The proxy's losses count from an earlier value today, and the result's from the final one.
    tail, shift = errors.of_tail, found.slopes[1] * ((found.anchor.value0 or 0.0) - found.control.value0)
    held_out = replace(tail, proxy=tail.proxy + shift, errors=tail.errors - shift)
    return CheckedProxy(found.distribution, samples, held_out, found.errors)
