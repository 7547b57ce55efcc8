"""The bias that inner noise gives a nested estimate, by a jackknife over batches.

With K paths the bias is about c / K, so a share f of the paths adds (1 / f - 1) times the bias of all of
them. Halves are used, and not all batches but one, because they move a quantile well clear of its noise.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.contract.model import Model
from scrflow.tasks.stage import Valuations
from scrflow.tasks.statistic import Moments

NOISE_DOMINATED = 1 / (math.sqrt(2) - 1)
"""When noise swamps the loss's own spread, bias falls as 1 / sqrt(K), and is this many times the estimate."""


@dataclass(frozen=True)
class Halves:
    """Values each scenario from all its batches, and then from each of several halves of them."""

    subsets: tuple[Integers, ...]

    @classmethod
    def of(cls, batches: int, most: int) -> "Halves":
        """Evenly spaced runs around the circle of batches; none if there is only one batch."""
        count = min(batches, most) if batches > 1 else 0
        return cls(tuple((i * batches // count + np.arange(batches // 2)) % batches for i in range(count)))

    def __call__(self, valuations: Valuations) -> Iterator[Floats]:
        yield valuations.mean()
        yield from map(valuations.mean, self.subsets)

    def bias(self, figures: Sequence[float], batch_sizes: Integers) -> float:
        """From one figure for each valuation, in the order that they were given."""
        added = sum(batch_sizes.sum() / batch_sizes[subset].sum() - 1 for subset in self.subsets)
        return float(sum(figure - figures[0] for figure in figures[1:]) / added)


ALL_PATHS = Halves(())
"""Values each scenario once, from all its batches."""


@dataclass(frozen=True)
class InnerNoise:
    """Moments of the loss (column 0) and of a stand-in for its inner noise, with the same variance (column 1)."""

    half: Integers
    value0: float

    def columns(self, model: Model, valuations: Valuations) -> Floats:
        state, scenarios, sizes = valuations.state, valuations.scenarios, valuations.batch_sizes
        whole, part = (model.loss(state, v, self.value0, scenarios) for v in Halves((self.half,))(valuations))
        return np.array([whole, (part - whole) / math.sqrt(sizes.sum() / sizes[self.half].sum() - 1)])

    def summarise(self, model: Model, valuations: Valuations) -> Moments:
        return Moments.of(self.columns(model, valuations))

    def combine(self, first: Moments, second: Moments) -> Moments:
        return first + second
