"""The nested estimator: risk measures of the losses that the inner means imply, with their inner bias."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from scrflow.tasks.estimate import Estimate
from scrflow.tasks.risk.inner_bias import Halves, InnerNoise
from scrflow.tasks.risk.tail import LargestLosses, Tail, tail_size
from scrflow.tasks.risk.tail_noise import SWAMPING_NOISE, TailNoise, measure_tail_noise, normal_hazard
from scrflow.tasks.stage import Stage
from scrflow.tasks.statistic import Reducer

FEWEST_CHOSEN_PATHS = 4  # two antithetic pairs, so that there are halves to compare
_FURTHEST_FALL = 8  # below the pilot's paths, in case it met too little of the noise
_SOBOL_BIAS_WEIGHT = 8  # small sets have skewed noise, and too few paths cost far more than too many


@dataclass(frozen=True)
class NestedEstimates:
    tail: Tail
    var: Estimate
    shortfall: Estimate
    jackknife_holds: bool
    """If so the estimates carry its bias. If not they carry a rough bound, or with one batch nothing."""
    swamping: TailNoise | None = None
    """If the noise is too large for the jackknife."""


def measure_nested(reduce: Reducer, stage: Stage, level: float, value0: float) -> NestedEstimates:
    size = tail_size(level, stage.scenarios)
    halves = Halves.of(stage.batches, most=10 if size < 200_000 else 2)
    tails = [Tail.of(found, stage.scenarios, stage.replicates) for found in reduce(LargestLosses(halves, value0, size))]
    var, shortfall = tails[0].value_at_risk(level), tails[0].expected_shortfall(level)
    if not halves.subsets:
        return NestedEstimates(tails[0], var, shortfall, False)

    # A bounded loss piles up at its bound under noise, and halving the paths then moves the VaR no further.
    spread, noise = np.sqrt(reduce(InnerNoise(halves.subsets[0], value0)).variance)
    piled_up = any(tail.is_tied(level) for tail in tails)
    if noise > 1e-9 * max(spread, abs(var.value)) and (piled_up or noise > SWAMPING_NOISE * spread):
        swamping = measure_tail_noise(reduce, stage, level, value0)
        bound = swamping.direction * noise * (abs(float(ndtri(level))) + 1)
        return NestedEstimates(tails[0], replace(var, bias=bound), replace(shortfall, bias=abs(bound)), False, swamping)
    var = replace(var, bias=halves.bias([tail.harrell_davis(level) for tail in tails], stage.batch_sizes))
    shortfalls = [tail.expected_shortfall(level).value for tail in tails]
    shortfall = replace(shortfall, bias=halves.bias(shortfalls, stage.batch_sizes))
    return NestedEstimates(tails[0], var, shortfall, True)


def best_inner(noise: TailNoise, level: float, paths: int, most: int) -> int:
    """The paths per scenario, at most `most`, that give the least squared error with `paths` in all."""
    tail = min(level, 1 - level)
    hazard, is_sobol = normal_hazard(tail), noise.sampler == "sobol"
    weight = _SOBOL_BIAS_WEIGHT if is_sobol else 1

    def squared_error(inner: int) -> float:
        """In tail scales, for normal losses and noise."""
        a, beyond = noise.at(inner), tail * paths / inner
        widening = math.hypot(1, a / hazard)
        # Sobol scenarios leave what they do not stratify, what noise flips, and a rounding in each of 16 replicates.
        left = min(0.15 + 0.6 * a + 16 / 6 / beyond, 1.0) if is_sobol else 1.0
        return left * widening**2 / beyond + weight * (hazard**2 * (widening - 1)) ** 2

    multiples = (4,) if is_sobol else (4, 6)  # Sobol sets are most even in powers of two
    choices = [multiple << power for power in range(most.bit_length()) for multiple in multiples]
    allowed = [inner for inner in choices if inner <= noise.most_paths(most)] or [FEWEST_CHOSEN_PATHS]
    fewest = min(noise.paths / _FURTHEST_FALL, max(allowed))
    return min((inner for inner in allowed if inner >= fewest), key=squared_error)
