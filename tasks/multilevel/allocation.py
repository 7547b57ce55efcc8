"""How many scenarios each level should have, and how many levels there should be."""

import math
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.multilevel.levels import bias_factors, level_factors
from scrflow.tasks.risk.tail_noise import TIGHT_BUDGET, TailNoise

LEVEL_LIMIT, ADAPTIVE_LEVEL_LIMIT = 16, 9
_FEWEST_SCENARIOS = 32
_ROUNDING = 1e-6  # of a scenario, so that a count that the budget pays for exactly is not rounded down
_FEWEST_SOBOL_PATHS = 32  # every level is made of level 0's sets, and smaller ones are little better than chance
MOST_NOISE = 1.2
"""In tail scales, at level 0. Past it the bias is not yet falling as 1 / K."""


@dataclass(frozen=True)
class LevelCounts:
    """The scenarios of each level, the paths from today, and the paths that all of them cost."""

    scenarios: list[int]
    today: int
    paths: int
    deviation: float
    bias: float
    """Both as predicted, in the chance of exceeding the VaR."""

    @property
    def half_width(self) -> float:
        return 1.96 * self.deviation


@dataclass(frozen=True)
class LevelErrors:
    """What the rounds so far have measured. Today's value counts as one more level, at one path per scenario."""

    variant: str
    variances: Floats
    costs: Floats
    bias: float
    today_variance: float
    most_added: int = 2

    def _extended(self, extra: int) -> tuple[Floats, Floats, float]:
        """Variances, costs and bias with more levels, at the theoretical rates."""
        variances, costs, bias = self.variances.tolist(), self.costs.tolist(), abs(self.bias)
        is_adaptive = self.variant == "adaptive"
        for _ in range(extra):
            variances.append(variances[-1] / (2 if is_adaptive else math.sqrt(2)))
            costs.append(costs[-1] * (3 if is_adaptive else 2))
            bias /= 4 if is_adaptive else 2 ** (len(costs) - 1) if self.variant == "weighted" else 2
        factors = level_factors(self.variant, len(costs)) - bias_factors(self.variant, np.eye(len(costs))[0]) / 2
        return np.array(variances) * factors**2, np.array(costs), bias

    def allocate(self, paths: float, held: list[int], today: int) -> LevelCounts | None:
        """The best use of `paths` in all, given what is held; None if that is too little to add anything."""
        options = []
        most = ADAPTIVE_LEVEL_LIMIT if self.variant == "adaptive" else LEVEL_LIMIT
        for extra in range(min(self.most_added + 1, most + 1 - len(self.costs))):
            variances, costs, bias = self._extended(extra)
            floor = np.maximum(np.pad(np.array(held, np.float64), (0, len(costs) - len(held))), _FEWEST_SCENARIOS)
            variances, costs = np.append(variances, self.today_variance), np.append(costs, 1.0)
            floor = np.append(floor, today)
            if floor @ costs > paths:
                continue
            counts = _counts(variances, costs, floor, paths)
            # A level on which hardly a scenario would cross the threshold has no variance to measure.
            if not extra or counts[-2] * variances[-2] >= 1:
                deviation = math.sqrt((variances / np.maximum(counts, 1)).sum())
                scenarios, spent = counts[:-1].astype(int).tolist(), round(float(counts @ costs))
                options.append(LevelCounts(scenarios, int(counts[-1]), spent, deviation, bias))
        return min(options, key=lambda option: option.deviation**2 + 2 * option.bias**2, default=None)


def _counts(variances: Floats, costs: Floats, floor: Floats, paths: float) -> Floats:
    """Even numbers of scenarios in proportion to sqrt(variance / cost) that spend `paths`, but never below `floor`."""
    from scipy.optimize import brentq  # slow to import

    shares = np.sqrt(variances / costs) / np.sqrt(variances * costs).sum()
    spent = brentq(lambda total: np.maximum(total * shares, floor) @ costs - paths, 0, 2 * paths)
    return np.asarray(np.maximum((spent * shares + _ROUNDING) // 2 * 2, floor))


def first_level_noise(pilot: TailNoise, inner: int) -> float:
    """Level 0 has one batch, and the pilot has two."""
    return math.sqrt(2) * pilot.at(2 * inner)


def best_inner(variant: str, tail: float, paths: float, most: float, pilot: TailNoise) -> int:
    """Level 0's paths per scenario, at most `most`.

    Noise a raises an exponential tail by a factor exp(a^2 / 2), and flips about 0.4 a of it in a correction.
    """

    def squared_error(inner: int) -> float:
        if (a := first_level_noise(pilot, inner)) > MOST_NOISE:
            return a
        first = math.exp(a * a / 2) * (min(0.3 + a, 1.0) if pilot.sampler == "sobol" else 1.0)
        bias = {"weighted": a**4 / 8, "adaptive": a * a / 8}.get(variant, a * a / 4)
        costs = np.array([inner, inner * (4 if variant == "adaptive" else 2)], np.float64)
        prospects = LevelErrors(
            variant, tail * np.array([first, 0.3 * a + 1e-3]), costs, tail * bias, 0.0, most_added=6
        )
        best = prospects.allocate(paths, [], 0)
        return 1.0 if best is None else best.deviation**2 + 2 * best.bias**2

    choices = [1 << n for n in range(1, 20) if n == 1 or 1 << n <= pilot.most_paths(most)]
    fewest = min(_FEWEST_SOBOL_PATHS, max(most / TIGHT_BUDGET / 2, 2)) if pilot.sampler == "sobol" else 2
    return min((inner for inner in choices if inner >= fewest), key=squared_error)
