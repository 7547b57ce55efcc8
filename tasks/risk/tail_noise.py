"""The inner noise of the scenarios near the quantile, which is all that biases it.

Noise is measured in tail scales: the distance over which the chance of a larger loss falls by a factor of e. Noise of
a scales raises the quantile by about a^2 / 2 of them, and n scenarios in the tail fix it to 1 / sqrt(n) of one.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.model import Model
from scrflow.tasks.risk.inner_bias import InnerNoise
from scrflow.tasks.stage import Stage, Valuations
from scrflow.tasks.statistic import Reducer

SWAMPING_NOISE = 0.6
"""Of the simulated losses' deviation. Past it the bias is far from c / K."""

TIGHT_BUDGET = 8
"""Within this factor of the most paths per scenario that a budget affords, scenarios can be the greater need."""

_FEWEST_RANKS, _ENOUGH_RANKS, _MOST_RANKS = 40, 200, 1000  # these measure a scale to 18%, 8% and 4%
_NEAR_TAIL = 0.03  # the largest losses that still resemble those at a usual quantile
_KEPT_GAPS = 0.8  # the widest gaps between losses are cut to this quantile, so that a jump's does not pass for a scale
_CLIFF = 10  # times a gap's usual width, and its noise: by chance, once in 20,000 gaps
_MOST_NOISE_SHARE = 0.9  # of the losses' variance; past it, the rest cannot be told from nothing
# Noise falls as this power of a Sobol set's size. It is from 0.5 to 1.25, and each guess errs towards more noise.
_SOBOL_RATE_UP, _SOBOL_RATE_DOWN = 0.7, 1.2


def normal_hazard(tail: float) -> float:
    """Tail scales in the deviation of a normal loss, at the quantile with this chance beyond it."""
    return math.exp(-(float(ndtri(tail)) ** 2) / 2) / math.sqrt(2 * math.pi) / tail


@dataclass(frozen=True)
class NoisyTail:
    """(2, size): the largest losses times `sign`, in falling order, and the stand-in for each one's noise."""

    noise: InnerNoise
    sign: int
    size: int

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        return self._cut(self.sign * self.noise.columns(model, valuations))

    def combine(self, first: Floats, second: Floats) -> Floats:
        return self._cut(np.hstack([first, second]))

    def _cut(self, columns: Floats) -> Floats:
        return columns[:, np.argsort(-columns[0], kind="stable")[: self.size]]


@dataclass(frozen=True)
class TailNoise:
    in_scales: float
    """Of the true losses."""
    paths: int
    sampler: str
    direction: int
    """1 if the noise makes the quantile too high, and -1 if too low."""
    misses_rare_payoffs: bool
    """The noise is in payoffs so rare that the scenarios at the quantile meet none, and lack their mean."""
    has_cliff: bool = False
    """The losses jump so near the quantile that it takes many scenarios to tell on which side it lies."""

    def at(self, paths: float) -> float:
        """With this many paths per scenario, in as many batches."""
        rate = 0.5 if self.sampler != "sobol" else _SOBOL_RATE_UP if paths > self.paths else _SOBOL_RATE_DOWN
        return float(self.in_scales * (self.paths / paths) ** rate)

    def most_paths(self, affordable: float) -> float:
        """Per scenario, given how many would leave the fewest scenarios that a run needs."""
        return affordable / TIGHT_BUDGET if self.has_cliff else affordable

    def warning(self) -> str:
        """For a run that it swamps."""
        way = "high" if self.direction > 0 else "low"
        if self.misses_rare_payoffs:
            return f"Most scenarios have too few paths to meet a rare payoff, so this SCR is probably too {way}."
        return f"Inner noise spreads the losses, so this SCR is probably too {way}."


def _size(values: Floats) -> float:
    return math.sqrt(np.mean(values**2)) if values.size else 0.0


def measure_tail_noise(reduce: Reducer, stage: Stage, level: float, value0: float) -> TailNoise:
    """A stage with few scenarios is measured nearer the centre, and carried to the quantile as for a normal loss."""
    tail, sign = (1 - level, 1) if level >= 0.5 else (level, -1)
    noise, rank = InnerNoise(np.arange(stage.batches // 2), value0), tail * stage.scenarios
    first = int(max(rank / 3, rank - _MOST_RANKS))
    wanted = np.clip(_NEAR_TAIL * stage.scenarios, _FEWEST_RANKS, _ENOUGH_RANKS)
    last = int(min(max(min(3 * rank, rank + _MOST_RANKS), wanted), stage.scenarios // 2))
    losses, noises = reduce(NoisyTail(noise, sign, last + 1))
    spread, overall = np.sqrt(reduce(noise).variance).tolist()
    if overall <= 1e-9 * spread:
        return TailNoise(0.0, stage.paths, stage.sampler, sign, False)

    # In an exponential tail, the gap below the i-th largest loss is exponential, with a mean of the scale over i.
    ranks, beyond = np.arange(first + 1, last + 1), math.ceil(rank)
    gaps = -np.diff(losses[first:]) * ranks
    scale = float(np.minimum(gaps, np.quantile(gaps, _KEPT_GAPS)).mean()) / _KEPT_GAPS
    cliffs = ranks[(gaps > _CLIFF * scale) & (np.abs(ranks - rank) < 2 * math.sqrt(rank) + 2)]
    has_cliff = any(losses[i - 1] - losses[i] > _CLIFF * _size(noises[:i]) for i in cliffs)
    is_missed = max(2 * _size(noises[beyond:]), SWAMPING_NOISE * spread) < overall < _size(noises[:beyond])
    near = overall if is_missed else _size(noises[first:])
    deviation = scale * normal_hazard((first + last) / 2 / stage.scenarios)
    # Losses that pile up at a bound have no scale, and hide their noise.
    share = min((near / deviation) ** 2, _MOST_NOISE_SHARE) if deviation > 1e-9 * overall else _MOST_NOISE_SHARE
    in_scales = normal_hazard(tail) * math.sqrt(share / (1 - share))
    return TailNoise(in_scales, stage.paths, stage.sampler, -sign if is_missed else sign, is_missed, has_cliff)
