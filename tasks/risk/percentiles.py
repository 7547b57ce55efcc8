"""Any quantile of the loss, as an order statistic of scenarios that were each valued."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.contract.model import Model
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.risk.inner_bias import NOISE_DOMINATED, Halves
from scrflow.tasks.risk.losses import LossSample
from scrflow.tasks.risk.tail import Tail, fewest_scenarios
from scrflow.tasks.risk.tail_noise import SWAMPING_NOISE
from scrflow.tasks.stage import Valuations

MOST_RANKED = 2**20


@dataclass(frozen=True)
class EveryLoss:
    """(valuation, scenario): the sample's own losses, and then those from each of the `halves`.

    Of a sample that may be sorted, it takes scenarios from all over the stage.
    """

    sample: LossSample
    halves: Halves

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        if self.sample.may_be_sorted:
            step = -(-self.sample.stage.scenarios // MOST_RANKED)
            valuations = valuations.take(slice(-valuations.scenarios[0] % step, None, step))
        values = [next(iter(self.sample.values(valuations))), *map(valuations.mean, self.halves.subsets)]
        return np.array([model.loss(valuations.state, own, self.sample.value0, valuations.scenarios) for own in values])

    def combine(self, first: Floats, second: Floats) -> Floats:
        return np.hstack([first, second])


@dataclass(frozen=True)
class RankedLosses:
    """`tails` hold all the losses, from all paths and then from each half. `noise` is a loss's inner deviation."""

    tails: list[Tail]
    halves: Halves
    batch_sizes: Integers
    noise: float
    is_swamped: bool

    @classmethod
    def of(cls, losses: Floats, halves: Halves, batch_sizes: Integers) -> "RankedLosses":
        count, spread = losses.shape[1], float(losses[0].std())
        noise = float((losses[1] - losses[0]).std()) if halves.subsets else 0.0
        tails = [Tail(np.sort(own), count, np.arange(count), 0) for own in losses]
        return cls(tails, halves, batch_sizes, noise, noise > SWAMPING_NOISE * spread)

    def reaches(self, level: float) -> bool:
        """Whether there are enough scenarios to bound this quantile on both sides."""
        return self.tails[0].count >= fewest_scenarios(level)

    def quantile(self, level: float) -> Estimate:
        """As the nested SCR does, it keeps its inner bias, and its interval is stretched for that."""
        found = self.tails[0].value_at_risk(level)
        if not self.noise:
            return found
        bias = self.halves.bias([tail.harrell_davis(level) for tail in self.tails], self.batch_sizes)
        if abs(bias) > found.half_width / 2:
            bias *= NOISE_DOMINATED
        if self.is_swamped:
            score = float(ndtri(level))
            return replace(found, bias=score * self.noise).with_noise(self.noise)
        return replace(found, bias=bias)
