"""A proxy of one year: a polynomial in the state, along the directions in which the fitted figure changes most.

The entries of a state move together, and a value often rests on a small gap between large ones, such as assets and
reserves. So the entries are first made uncorrelated, and then turned so that the first coordinates carry most of the
slope of a rough fit (the active subspace of Constantine, Dow and Wang 2014). A few terms then do the work of many.
"""

from dataclasses import dataclass, replace

import numpy as np

from scrflow.tasks.arrays import Floats, State, count_of
from scrflow.tasks.contract.ageing import Entries
from scrflow.tasks.proxy.adaptive import select_quickly
from scrflow.tasks.proxy.basis import Basis
from scrflow.tasks.proxy.evaluation import polynomial_values
from scrflow.tasks.proxy.regression import least_squares
from scrflow.tasks.stage import Valuations
from scrflow.tasks.stored import Stored, StoredFlags, StoredFloats, StoredIntegers

_ROUGH_TERMS, _TERMS, _PASSES = 40, 120, 4
_SKEWED = 1.0  # a positive entry that is more skewed than this enters by its logarithm
_COLLINEAR = 1e-8  # of the entries' variance: a direction with less is left out
_BEND = 3.0  # in standard deviations: a coordinate grows ever more slowly beyond it, which tames high powers
_SOFT, _LEAST = 0.25, 0.002  # of a positive figure's mean
_SLOPE_STATES, _NUDGE = 512, 0.05


@dataclass(frozen=True)
class Coordinates(Stored):
    """From a state to a proxy's variables. Beyond the states that were fitted, they stay at the last value seen."""

    entries: tuple[str, ...]
    low: StoredFloats
    high: StoredFloats
    is_log: StoredFlags
    centre: StoredFloats
    transform: StoredFloats
    """(coordinate, entry)"""
    reach: StoredFloats
    """(2, coordinate): the least and the most."""

    @classmethod
    def of(cls, state: Entries) -> "Coordinates":
        """Uncorrelated, with a variance of 1, and each as near to its entry as that allows."""
        entries = tuple(name for name, entry in state.items() if np.ptp(entry) > 1e-12 * np.abs(entry).max())
        raw = np.array([state[name] for name in entries]).reshape(len(entries), count_of(state))
        low, high = raw.min(axis=1), raw.max(axis=1)
        is_log = np.array([_is_better_as_log(entry) for entry in raw], bool)
        raw[is_log] = np.log(raw[is_log])
        centre, scale = raw.mean(axis=1), raw.std(axis=1)
        standard = (raw - centre[:, None]) / scale[:, None]
        variances, axes = np.linalg.eigh(standard @ standard.T / raw.shape[1])
        kept = variances > _COLLINEAR
        whitening = (axes[:, kept] / np.sqrt(variances[kept])).T
        transform = (axes @ whitening if kept.all() else whitening) / scale
        return cls(entries, low, high, is_log, centre, transform, np.empty(0)).turned(np.eye(len(transform)), state)

    def turned(self, axes: Floats, state: Entries) -> "Coordinates":
        turned = replace(self, transform=axes @ self.transform)
        x = turned.straight(state)
        return replace(turned, reach=np.array([x.min(axis=1), x.max(axis=1)]))

    def straight(self, state: Entries) -> Floats:
        """(coordinate, state), before the bend."""
        raw = np.empty((len(self.entries), count_of(state)))
        for place, (name, row) in enumerate(zip(self.entries, raw, strict=True)):
            np.clip(state[name], self.low[place], self.high[place], out=row)
            if self.is_log[place]:
                np.log(row, out=row)
        raw -= self.centre[:, None]
        return np.asarray(
            self.transform.reshape(self.reach.shape[1] if self.reach.ndim > 1 else len(self.transform), len(raw)) @ raw
        )

    def bent(self, x: Floats) -> Entries:
        x = np.minimum(np.maximum(x, self.reach[0, :, None]), self.reach[1, :, None])
        x /= np.sqrt(np.sqrt(1 + (x / _BEND) ** 2))
        return {str(place): row for place, row in enumerate(x)}

    def __call__(self, state: Entries) -> Entries:
        return self.bent(self.straight(state))


def _skew(values: Floats) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))


def _is_better_as_log(entry: Floats) -> bool:
    return bool(entry.min() > 0 and _skew(entry) > max(_SKEWED, abs(_skew(np.log(entry)))))


def _basis(degrees: StoredIntegers) -> Basis:
    size = degrees.shape[1]
    return Basis("hermite", tuple(map(str, range(size))), np.zeros(size), np.eye(size), degrees)


@dataclass(frozen=True)
class YearProxy(Stored):
    """A figure as a function of the state in one year. It stays within the `bounds` of what it was fitted to.

    With a `softness`, the figure is softness x log(1 + exp(polynomial)). That is always above zero, and is linear in
    the polynomial once it is well above the softness.
    """

    coordinates: Coordinates
    degrees: StoredIntegers
    coefficients: StoredFloats
    bounds: tuple[float, float]
    softness: float = 0.0

    def __call__(self, state: Entries) -> Floats:
        if self.coordinates.entries:
            found = polynomial_values(_basis(self.degrees), self.coefficients, self.coordinates(state))
        else:
            found = np.full(count_of(state), self.coefficients[0])
        found = found.clip(*self.bounds)
        return self.softness * (np.maximum(found, 0) + np.log1p(np.exp(-np.abs(found)))) if self.softness else found


def _within(values: Floats, size: int, between: float) -> Floats:
    """Along the last axis, each family's mean is scaled by `between`, and the differences within it stay."""
    grouped = values.reshape(*values.shape[:-1], -1, size)
    return np.asarray((grouped - (1 - between) * grouped.mean(axis=-1, keepdims=True)).reshape(values.shape))


@dataclass(frozen=True)
class _FamilyBasis(Basis):
    size: int
    between: float

    def design(self, state: State) -> Floats:
        return _within(super().design(state), self.size, self.between)


def _fitted(x: Entries, values: Floats, size: int, between: float, terms: int) -> tuple[Basis, Floats]:
    constant = _FamilyBasis(**vars(_basis(np.zeros((1, len(x)), np.int64))), size=size, between=between)
    wanted, count = _within(values, size, between), len(values)
    rows = Valuations(np.arange(count, dtype=np.int64), x, wanted[:, None, None], np.ones(1, np.int64))
    chosen = select_quickly(rows, np.ones(count), count, constant, terms, _PASSES)
    factor = np.linalg.qr(np.vstack([chosen.design(x), wanted]).T, mode="r")
    return _basis(chosen.degrees), least_squares(factor[:, :-1], factor[:, -1])[0]


def _steepest_axes(coordinates: Coordinates, basis: Basis, coefficients: Floats, x: Floats) -> Floats:
    """(axis, coordinate), in the order of the mean square of the polynomial's slope along them."""

    def at(moved: Floats) -> Floats:
        return polynomial_values(basis, coefficients, coordinates.bent(moved))

    slopes = np.array([at(x + _NUDGE * axis[:, None]) - at(x - _NUDGE * axis[:, None]) for axis in np.eye(len(x))])
    return np.asarray(np.linalg.eigh(slopes @ slopes.T)[1].T[::-1])


def _between(residuals: Floats, size: int) -> float:
    """The weight of a family's mean under generalised least squares, from the noise that its members share."""
    if size == 1:
        return 1.0
    grouped = residuals.reshape(-1, size)
    inside, across = grouped.var(axis=1, ddof=1).mean(), size * np.mean(grouped.mean(axis=1) ** 2)
    return float(np.sqrt(np.clip(inside / across, 1e-4, 1.0))) if across else 1.0


def fit_proxy(state: Entries, values: Floats, *, family: int = 1, is_positive: bool = False) -> YearProxy:
    """Each `family` of consecutive states was valued on the same inner paths, so its differences have less noise."""
    softness = max(_SOFT * float(np.abs(values).mean()), 1e-300) if is_positive else 0.0
    if softness:
        scaled = np.maximum(values / softness, _LEAST / _SOFT)
        values = scaled + np.log(-np.expm1(-scaled))
    coordinates, bounds = Coordinates.of(state), (float(values.min()), float(values.max()))
    if not coordinates.entries:
        return YearProxy(coordinates, np.zeros((1, 1), np.int64), values.mean(keepdims=True), bounds, softness)
    x = coordinates(state)
    basis, coefficients = _fitted(x, values, family, 1 / family, _ROUGH_TERMS)
    between = _between(values - polynomial_values(basis, coefficients, x), family)
    some = coordinates.straight(state)[:, :: max(len(values) // _SLOPE_STATES - 1, 1)]
    coordinates = coordinates.turned(_steepest_axes(coordinates, basis, coefficients, some), state)
    basis, coefficients = _fitted(coordinates(state), values, family, between, _TERMS)
    return YearProxy(coordinates, basis.degrees, coefficients, bounds, softness)
