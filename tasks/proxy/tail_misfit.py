"""Whether the fitting scenarios in the tail have other values than the proxy gives them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.model import Model
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.risk.tail import TailWindow
from scrflow.tasks.stage import Valuations

_STEP = 1e-4  # of each gap: a loss that is not linear in the value would turn the noise of a few paths into a bias


@dataclass(frozen=True)
class TailResiduals:
    """(2, 3): near the VaR and beyond it, the count, sum and sum of squares of simulated less fitted loss."""

    proxy: Proxy
    value0: float
    window: TailWindow

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        fitted = self.proxy.predict(valuations.state)
        stepped = fitted + _STEP * (valuations.mean() - valuations.path_weights * fitted)
        losses, moved = (model.loss(valuations.state, v, self.value0, valuations.scenarios) for v in (fitted, stepped))
        return self.window.near_and_beyond(losses) @ np.vander((moved - losses) / _STEP, 3, increasing=True)

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second


def misfit(sums: Floats) -> tuple[float, float]:
    """From one row of `TailResiduals`: their mean, and what noise alone exceeds once in 2,000 runs."""
    count, mean = sums[0], sums[1] / sums[0]
    degrees = max(count - 1, 1)
    return float(mean), float(stdtrit(degrees, 0.99975)) * math.sqrt(max(sums[2] / count - mean**2, 0.0) / degrees)
