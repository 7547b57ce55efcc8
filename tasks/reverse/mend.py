"""Far out a proxy extrapolates. A fit of its errors in the scenarios that were valued there mends it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.guided.fit import fit_proxy
from scrflow.tasks.guided.samples import Valued
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.reverse.normals import ProxySurface, tiles
from scrflow.tasks.stage import EXTRA

_PROXY = f"{EXTRA}proxy_loss"
_SCENARIOS_PER_DRIVER = 12  # with fewer, the fit has only the proxy's loss and the rays to go by
_FOCUS = 0.25  # of the loss's rise from zero to the amount


@dataclass(frozen=True)
class Valuation:
    """Of a sample.

    Attributes:
        normals: (dimension, scenario)
        losses: (3, scenario): from all paths, and from each half.
        chances: The real-world chance that each scenario stands for.
        groups: Scenarios of different groups share no inner normals.
    """

    normals: Floats
    losses: Floats
    chances: Floats
    groups: Integers

    def where(self, rows: Integers) -> "Valuation":
        return Valuation(self.normals[:, rows], self.losses[:, rows], self.chances[rows], self.groups[rows])


@dataclass(frozen=True)
class Mended:
    """The proxy's loss, held near the span that matters, plus any `fit` of its errors and a `shift`.

    The errors are fitted on that loss, on the distance along each of the `directions`, and on the `drivers`.
    """

    proxy: ProxySurface
    amount: float
    rise: float
    directions: Floats
    drivers: tuple[str, ...] = ()
    fit: Proxy | None = None
    shift: float = 0.0

    @classmethod
    def unfitted(cls, proxy: ProxySurface, amount: float) -> "Mended":
        zero = np.zeros((proxy.normals.dimension, 1))
        return cls(proxy, amount, max(amount - float(proxy(zero)[0]), amount), zero[:, :0])

    def _terms(self, z: Floats) -> State:
        state = self.proxy.normals.state(z)
        losses = self.proxy.at(state).clip(self.amount - 3 * self.rise, self.amount + self.rise)
        along = {f"{EXTRA}along{ray}": own for ray, own in enumerate(self.directions.T @ z)}
        return {_PROXY: losses, **along, **{name: state[name].astype(np.float64) for name in self.drivers}}

    def fitted(self, samples: Sequence[Valuation], directions: Floats, drivers: Sequence[str]) -> "Mended":
        is_ample = sum(len(sample.chances) for sample in samples) >= _SCENARIOS_PER_DRIVER * len(drivers)
        mended, errors, weights = (
            replace(self, directions=directions, drivers=tuple(drivers) if is_ample else ()),
            [],
            [],
        )
        for sample in samples:
            terms = mended._terms(sample.normals)
            halves = sample.losses[1:] - terms[_PROXY]
            errors.append(Valued(terms, halves, sample.chances, 1, 1, 0 * halves))
            gaps = np.abs(np.array([sample.losses[0], terms[_PROXY]]) - self.amount).min(axis=0)
            weights.append(1 / (1 + (gaps / (_FOCUS * self.rise)) ** 2))
        return replace(mended, fit=fit_proxy(errors, weights, list(errors[0].state), None))

    def __call__(self, z: Floats) -> Floats:
        parts = (self._terms(z[:, some]) for some in tiles(z.shape[1], len(z)))
        return (
            np.concatenate([own[_PROXY] + (self.fit.predict(own) if self.fit else 0.0) for own in parts]) + self.shift
        )
