"""Each row of a correction draws candidate scenarios of its own, and gives its paths to one.

An aimed row picks by the guide's loss. A survey row first gives each candidate a few paths, and picks by how
far they contradict the guide. Both leave every candidate some chance, and weigh the picked one by its inverse.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.stored import Stored, UnlessEmpty

Flags: TypeAlias = NDArray[np.bool_]

_TAIL_CLOSENESS, _MOST_TAIL_CLOSENESS = 0.1, 0.5  # what a scenario keeps just beyond the quantile, and far beyond
_TAIL_WIDTHS = 4  # beyond the quantile, at which that has doubled
_ALARM = 3.2  # deviations, at which a residual has half the priority of a sure event
_STEP_ALARM = 0.05  # for a scenario on one of the guide's steps, whose size rests on few scenarios
_LEAST_TRUST = 0.02  # the share of a residual's variance that is misfit, below which it changes no pick
_LEAST_ALARM = 1e-5  # so that where nothing stands out, no trifle decides the pick
_SCREEN_SHARE = 0.9  # of a survey row's pick; the rest is blind
_FEWEST_COMPARED = 16  # candidates; the median of fewer adds too much noise of its own
_NOISE_NODES, _NOISE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)  # for a mean over a standard normal
_NOISE_WEIGHTS /= _NOISE_WEIGHTS.sum()


def _ratio(amounts: Floats, unit: float) -> Floats:
    return np.asarray(np.clip(amounts, -1e15 * unit, 1e15 * unit) / unit)


def pick(priorities: Floats, share: float, uniforms: Floats) -> tuple[Integers, Floats]:
    """One of each row's candidates, (row, candidate), and the chance that it had. `share` follows the priorities."""
    chances = share * priorities / priorities.sum(axis=1, keepdims=True) + (1 - share) / priorities.shape[1]
    picked = (np.cumsum(chances, axis=1)[:, :-1] < uniforms[:, None]).sum(axis=1)
    return picked, chances[np.arange(len(chances)), picked]


@dataclass(frozen=True)
class Aim:
    """Where in the guide's losses the aimed rows go."""

    loss: float
    width: float
    share: float = 0.0
    """Of the rows. The rest follow the mixture, whatever the guide says."""
    candidates: int = 1

    def nearness(self, losses: Floats) -> Floats:
        """1 at the quantile."""
        bell = 1 / (1 + np.square(_ratio(losses - self.loss, max(self.width, 1e-100))))
        return np.asarray(bell * bell * bell)

    def closeness(self, losses: Floats) -> Floats:
        """The same, but the tail keeps some for the shortfall, and more far out, where a guide is worst."""
        distance = _ratio(losses - self.loss, max(self.width, 1e-100))
        beyond = np.minimum(_TAIL_CLOSENESS * (1 + np.square(distance / _TAIL_WIDTHS)), _MOST_TAIL_CLOSENESS)
        return np.asarray(np.maximum(self.nearness(losses), beyond * (distance > 0)))

    def priorities(self, losses: Floats, weights: Floats) -> Floats:
        return np.asarray(self.closeness(losses) * weights + 1e-300)

    def density(self, losses: Floats, weights: Floats, rivals: float) -> Floats:
        """Of a row's scenario over the real world's, roughly. `rivals` is the mean of a row's priorities together."""
        own = self.priorities(losses, weights)
        return np.asarray((self.share * self.candidates * own / (own + rivals) + 1 - self.share) / weights)


@dataclass(frozen=True)
class Screen(Stored):
    """How a survey row looks at its candidates. With no paths it has one, and is a plain draw from its mixture."""

    loss: float
    """The quantile. A residual matters if the guide or the paths come near it or beyond."""
    noise: float
    """The usual size of a residual after these paths."""
    misfit: float
    """The part of that which is the guide's error, and which more paths would confirm."""
    paths: int
    candidates: int
    share: float = _SCREEN_SHARE
    is_common: UnlessEmpty[bool] = False
    """Whether a row's candidates all take the same inner normals. Much of their noise is then the same too."""

    def addresses(self, rows: Integers, places: Integers) -> Integers:
        """Of the inner normals of these candidates, row after row."""
        if self.is_common:
            return rows.repeat(len(places))
        return (rows[:, None] * self.candidates + places).ravel()

    def less_common_noise(self, guided: Floats, seen: Floats) -> Floats:
        """`seen`, row after row, less each row's median residual, which a rare event does not move."""
        if not self.is_common or self.candidates < _FEWEST_COMPARED:
            return seen
        return seen - np.median((seen - guided).reshape(-1, self.candidates), axis=1).repeat(self.candidates)

    def priorities(self, guided: Floats, seen: Floats, on_step: Flags, weights: Floats) -> Floats:
        """From the guide's losses and those that the few paths give.

        The weight enters by its root, since the mixture favours just the places where events are likelier.
        """
        noise = max(self.noise, 1e-100)
        square = np.square(_ratio(seen - guided, _ALARM * noise))
        odds = square * square * square
        reach = ndtr(_ratio(np.maximum(seen, guided) - self.loss, noise) + 1)
        alarm = (odds / (1 + odds) + _STEP_ALARM * on_step) * reach
        if (trust := (self.misfit / noise) ** 2) > _LEAST_TRUST:  # a usual residual may then be real, and cross
            doubt = noise * max(math.sqrt(max(trust * (1 - trust), 0.0)), 0.2)
            alarm += trust**2 * ndtr(_ratio(guided + trust * (seen - guided) - self.loss, doubt))
        return np.asarray((alarm + _LEAST_ALARM) * np.sqrt(weights) + 1e-300)

    def _chances(
        self, guided: Floats, losses: Floats, on_step: Flags, weights: Floats, rivals: Floats | float
    ) -> Floats:
        """(node, scenario): of being picked, given the true loss, at each node of the few paths' noise."""
        noise = math.sqrt(max(self.noise**2 - self.misfit**2, 0.0))
        own = self.priorities(guided, losses + _NOISE_NODES[:, None] * noise, on_step, weights)
        others = rivals if self.candidates > 1 else np.zeros_like(rivals)
        return np.asarray(self.share * own / (own + others) + (1 - self.share) / self.candidates)

    def density(self, guided: Floats, losses: Floats, on_step: Flags, weights: Floats, rivals: float) -> Floats:
        """As for `Aim`. The mean over the noise is harmonic, as it is in the variance."""
        inverse = _NOISE_WEIGHTS @ (1 / self._chances(guided, losses, on_step, weights, rivals))
        return np.asarray(self.candidates / (inverse * weights))

    def worth(self, usual: float, jump: float, rivals: float) -> float:
        """The plain scenarios that would measure the chance of a jump from the `usual` loss as well as one row."""
        one = np.ones(1)
        return float(self.density(usual * one, (usual + jump) * one, one < 0, one, rivals)[0])

    def looked_at(self, usual: float, jump: float, rivals: Floats) -> float:
        """The candidates that rows with these rivals would have picked, had each in turn made that jump."""
        one = np.ones(1)
        chances = self._chances(usual * one, (usual + jump) * one, one < 0, one, rivals)
        return self.candidates * float((_NOISE_WEIGHTS @ chances).sum())
