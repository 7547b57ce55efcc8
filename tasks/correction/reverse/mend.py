"""Far out a proxy extrapolates. A fit of its errors in the scenarios that were valued there mends it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.correction.reverse.normals import ProxyOfNormals, tiles
from scrflow.tasks.correction.reverse.search import plain_draws
from scrflow.tasks.guided.fit import agreed, fit_proxy
from scrflow.tasks.guided.samples import Valued
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.stage import EXTRA

_PROXY = f"{EXTRA}proxy_loss"
_SCENARIOS_PER_DRIVER = 12  # with fewer, the fit has only the proxy's loss and the rays to go by
_FOCUS = 0.25  # of the loss's rise from zero to the amount
_MISFIT = 0.02  # of that rise: what a fit is taken to leave, so that less noise than this earns a sample little
_NEWTON_STEPS, _RIDGE = 30, 0.01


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


def beyond_amount(samples: Sequence[Valuation], amount: float) -> tuple[Floats, Floats]:
    """The normals and the chances of the scenarios in which both halves of the paths lose more."""
    found = [own.where(np.flatnonzero(own.losses[1:].min(axis=0) > amount)) for own in samples]
    return np.hstack([own.normals for own in found]), np.concatenate([own.chances for own in found]) / len(samples)


def _parting(terms: State, errors: Floats, rise: float) -> dict[str, float]:
    """If the errors (half, scenario) are far apart, the sum of terms that best parts the high from the low.

    It comes from a logistic regression. An event that the proxy has missed is then a step in one term.
    """
    agreeing = agreed(errors - np.median(errors))
    low, high = np.sort(agreeing)[[1, -2]]
    names = [name for name, own in terms.items() if np.ptp(own)]
    if high - low < _FOCUS * rise or not names:
        return {}
    table = np.array([terms[name] for name in names])
    design = np.vstack(
        [np.ones(len(agreeing)), (table - table.mean(axis=1, keepdims=True)) / table.std(axis=1)[:, None]]
    )
    slopes, is_high = np.zeros(len(design)), agreeing > (low + high) / 2
    for _ in range(_NEWTON_STEPS):
        chances = expit(slopes @ design)
        curvature = (design * (chances * (1 - chances))) @ design.T + _RIDGE * np.eye(len(design))
        slopes += np.linalg.solve(curvature, design @ (is_high - chances) - _RIDGE * slopes) / 2
    return dict(zip(names, (slopes[1:] / table.std(axis=1)).tolist(), strict=True))


@dataclass(frozen=True)
class Mended:
    """The proxy's loss, held near the span that matters, plus any `fit` of its errors.

    The errors are fitted on that loss, on the distance along each of the `directions`, on the `drivers`, and on a sum
    of all those with the loadings `parting`. `rise` is that of the loss from zero to the amount, or its usual
    swing if that is larger.
    """

    proxy: ProxyOfNormals
    amount: float
    rise: float
    directions: Floats
    drivers: tuple[str, ...] = ()
    parting: dict[str, float] = field(default_factory=dict)
    fit: Proxy | None = None

    @classmethod
    def unfitted(cls, proxy: ProxyOfNormals, amount: float) -> "Mended":
        zero, deviation = np.zeros((proxy.normals.dimension, 1)), proxy(plain_draws(proxy.normals.dimension)).std()
        return cls(proxy, amount, float(max(amount - proxy(zero)[0], amount, 2 * deviation)), zero[:, :0])

    def _terms(self, z: Floats) -> State:
        state = self.proxy.normals.state(z)
        terms = {_PROXY: self.proxy.at(state).clip(self.amount - 3 * self.rise, self.amount + self.rise)}
        terms |= {f"{EXTRA}along{ray}": own for ray, own in enumerate(self.directions.T @ z)}
        terms |= {name: state[name].astype(np.float64) for name in self.drivers}
        if self.parting:
            terms[f"{EXTRA}parting"] = np.asarray(sum(loading * terms[name] for name, loading in self.parting.items()))
        return terms

    def fitted(self, samples: Sequence[Valuation], directions: Floats, drivers: Sequence[str]) -> "Mended":
        """Scenarios count more if they are less noisy, and if a valuation or the proxy puts them near the amount."""
        z, losses = np.hstack([own.normals for own in samples]), np.hstack([own.losses for own in samples])
        is_ample = z.shape[1] >= _SCENARIOS_PER_DRIVER * len(drivers)
        mended = replace(self, directions=directions, drivers=tuple(drivers) if is_ample else ())
        errors = losses[1:] - (terms := mended._terms(z))[_PROXY]
        mended = replace(mended, parting=_parting(terms, errors, self.rise))
        gaps = np.abs(np.array([losses[0], terms[_PROXY]]) - self.amount).min(axis=0)
        noises = np.concatenate(
            [np.full(len(own.chances), np.var(own.losses[1] - own.losses[2]) / 4) for own in samples]
        )
        weights = 1 / (1 + (gaps / (_FOCUS * self.rise)) ** 2) / (1 + noises / (_MISFIT * self.rise) ** 2)
        valued = Valued(terms := mended._terms(z), errors, weights, 1, 1, 0 * errors)
        return replace(mended, fit=fit_proxy([valued], [weights], list(terms), None))

    def _at(self, terms: State) -> Floats:
        return np.asarray(terms[_PROXY] + (self.fit.predict(terms) if self.fit else 0.0))

    def __call__(self, z: Floats) -> Floats:
        return np.concatenate([self._at(self._terms(z[:, some])) for some in tiles(z.shape[1], len(z))])
