"""A proxy of one year: a straight line in the state, plus a few smooth hinges.

A hinge is (a + sqrt(1 + a^2)) / 2 of a weighted sum a of the state's entries. It has the shape of an option on that
sum, as guarantees and buffers have. The weights are fitted too, so a hinge can follow a small gap between large
entries, such as assets and reserves. This is projection pursuit (Friedman and Stuetzle 1981), or a network with one
hidden layer. On `life-insurer` a polynomial of 120 chosen terms misses by three times as much.
"""

from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, count_of
from scrflow.tasks.contract.ageing import Entries
from scrflow.tasks.stored import Stored, StoredFlags, StoredFloats

_HINGES, _MOST_WEIGHTS, _STATES_PER_WEIGHT = 20, 600, 6
_SKEWED = 1.0  # a positive entry that is more skewed than this enters by its logarithm
_COLLINEAR = 1e-8  # of the entries' variance: a direction with less is left out
_SOFT, _LEAST = 0.25, 0.002  # of a positive figure's mean size
_HELD_OUT = 7  # one family in so many says when to stop. A power of two would cut a slab out of Sobol points
_MOST_MOVES, _PATIENCE = 60, 6
_DAMPING = 1e-2, 1e-7, 1e3  # at first, at least, and at most


def _skew(values: Floats) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))


def _is_better_as_log(entry: Floats) -> bool:
    return bool(entry.min() > 0 and _skew(entry) > max(_SKEWED, abs(_skew(np.log(entry)))))


@dataclass(frozen=True)
class Inputs(Stored):
    """The entries that vary, standardised. One that enters by its logarithm is held at or above its `floor`."""

    entries: tuple[str, ...]
    floor: StoredFloats
    is_log: StoredFlags
    centre: StoredFloats
    scale: StoredFloats

    @classmethod
    def of(cls, state: Entries) -> "Inputs":
        entries = tuple(name for name, entry in state.items() if np.ptp(entry) > 1e-12 * np.abs(entry).max())
        raw = np.array([state[name] for name in entries]).reshape(len(entries), count_of(state))
        floor, is_log = raw.min(axis=1) / 2, np.array([_is_better_as_log(row) for row in raw], bool)
        raw[is_log] = np.log(raw[is_log])
        return cls(entries, floor, is_log, raw.mean(axis=1), raw.std(axis=1))

    def __call__(self, state: Entries) -> Floats:
        """(entry, state), and a last row of ones."""
        x = np.ones((len(self.entries) + 1, count_of(state)))
        for place, (name, row) in enumerate(zip(self.entries, x, strict=False)):
            row[:] = np.log(np.maximum(state[name], self.floor[place])) if self.is_log[place] else state[name]
        x[:-1] -= self.centre[:, None]
        x[:-1] *= 1 / self.scale[:, None]
        return x


def _terms(weights: Floats, x: Floats) -> Floats:
    """(term, state): the hinges, and then x itself."""
    a = weights @ x
    return np.vstack([(a + np.sqrt(1 + a * a)) / 2, x])


@dataclass(frozen=True)
class YearProxy(Stored):
    """A figure as a function of the state in one year. Beyond the fitted states it runs on straight.

    With a `softness`, the figure is softness x log(1 + exp(sum of the terms)). That is always above zero, and follows
    the sum once it is well above the softness.

    Attributes:
        weights: (hinge, input)
        coefficients: Of the hinges, and then of the inputs.
    """

    inputs: Inputs
    weights: StoredFloats
    coefficients: StoredFloats
    softness: float = 0.0

    def __call__(self, state: Entries) -> Floats:
        x, halves = self.inputs(state), self.coefficients[: len(self.weights)] / 2
        a = self.weights @ x
        a *= a
        a += 1
        found = halves @ np.sqrt(a, out=a) + (self.coefficients[len(halves) :] + halves @ self.weights) @ x
        if self.softness:
            found = self.softness * np.maximum(np.maximum(found, 0) + np.log1p(np.exp(-np.abs(found))), _LEAST / _SOFT)
        return np.asarray(found)


@dataclass(frozen=True)
class _Squares:
    """Least squares on states in families. A family's mean counts `between` times, and differences within it once."""

    x: Floats
    values: Floats
    family: int
    between: float

    def weighted(self, rows: Floats) -> Floats:
        if self.family == 1:
            return rows
        members = rows.reshape(*rows.shape[:-1], self.family, -1)
        return np.asarray((members - (1 - self.between) * members.mean(axis=-2, keepdims=True)).reshape(rows.shape))

    def residuals(self, weights: Floats, coefficients: Floats) -> Floats:
        return self.weighted(self.values - coefficients @ _terms(weights, self.x))

    def coefficients(self, weights: Floats) -> Floats:
        terms = self.weighted(_terms(weights, self.x))
        ridge = _DAMPING[1] * len(self.values) * np.eye(len(terms))
        return np.asarray(np.linalg.solve(terms @ terms.T + ridge, terms @ self.weighted(self.values)), np.float64)

    def slopes(self, weights: Floats, coefficients: Floats) -> Floats:
        """(parameter, state), in single precision, which is enough to say where to move."""
        a, x = weights @ self.x, self.x.astype(np.float32)
        steepness = (coefficients[: len(a), None] * (1 + a / np.sqrt(1 + a * a)) / 2).astype(np.float32)
        of_weights = (steepness[:, None, :] * x).reshape(-1, x.shape[1])
        return self.weighted(np.vstack([of_weights, _terms(weights, self.x).astype(np.float32)]))


def _descend(fit: _Squares, held_out: _Squares, weights: Floats, moves: int) -> tuple[Floats, Floats]:
    """By Levenberg and Marquardt's method, for as long as the states that are `held_out` gain by it."""
    coefficients, damping = fit.coefficients(weights), _DAMPING[0]
    best, least, idle = (weights, coefficients), float(np.square(held_out.residuals(weights, coefficients)).sum()), 0
    for _ in range(moves):
        slopes, residuals = fit.slopes(weights, coefficients), fit.residuals(weights, coefficients)
        products, pull = (slopes @ slopes.T).astype(np.float64), slopes @ residuals.astype(np.float32)
        while damping < _DAMPING[2]:
            move = np.linalg.solve(products + damping * len(residuals) * np.eye(len(pull)), pull)
            moved = weights + move[: weights.size].reshape(weights.shape), coefficients + move[weights.size :]
            if np.square(fit.residuals(*moved)).sum() < residuals @ residuals:
                (weights, coefficients), damping = moved, max(damping / 4, _DAMPING[1])
                break
            damping *= 4
        error = float(np.square(held_out.residuals(weights, coefficients)).sum())
        idle = 0 if error < 0.99 * least else idle + 1
        if error < least:
            best, least = (weights, coefficients), error
        if idle == _PATIENCE:
            break
    return best


def _whitening(x: Floats) -> Floats:
    """The matrix that makes these inputs uncorrelated, and keeps their row of ones."""
    variances, axes = np.linalg.eigh(x[:-1] @ x[:-1].T / x.shape[1])
    kept = variances > _COLLINEAR
    matrix = np.zeros((kept.sum() + 1, len(x)))
    matrix[:-1, :-1], matrix[-1, -1] = (axes[:, kept] / np.sqrt(variances[kept])).T, 1.0
    return matrix


def _first_weights(x: Floats, values: Floats, hinges: int) -> Floats:
    """Hinges that lie across the straight line's steepest direction, spread along it, and each turned a little."""
    steepest = x[:-1] @ values
    weights = np.random.default_rng(0).standard_normal((hinges, len(x))) / np.sqrt(len(x))
    weights[:, :-1] += steepest / (np.linalg.norm(steepest) + 1e-100)
    weights[:, -1] = np.linspace(-2.5, 2.5, hinges)
    return np.asarray(weights)


def _between(residuals: Floats) -> float:
    """The weight of a family's mean under generalised least squares, from the residuals (member, family)."""
    inside, across = residuals.var(axis=0, ddof=1).mean(), len(residuals) * np.mean(residuals.mean(axis=0) ** 2)
    return float(np.sqrt(np.clip(inside / (across + 1e-300), 1e-3, 1.0)))


def fit_proxy(state: Entries, values: Floats, *, family: int = 1, is_positive: bool = False) -> YearProxy:
    """Each `family` of consecutive states was valued on the same inner paths, so its differences have less noise."""
    softness = max(_SOFT * float(np.abs(values).mean()), 1e-100) if is_positive else 0.0
    if softness:
        scaled = np.maximum(values / softness, _LEAST / _SOFT)
        values = scaled + np.log(-np.expm1(-scaled))
    inputs, mean, scale = Inputs.of(state), values.mean(), values.std() + 1e-100
    whitening = _whitening(x := inputs(state))
    x, standard = whitening @ x, (values - mean) / scale

    members = np.arange(len(values)).reshape(-1, family).T
    is_held_out = np.arange(members.shape[1]) % _HELD_OUT == 0

    def squares(between: float) -> list[_Squares]:
        parts = members[:, ~is_held_out].ravel(), members[:, is_held_out].ravel()
        return [_Squares(np.ascontiguousarray(x[:, rows]), standard[rows], family, between) for rows in parts]

    hinges = min(max(min(len(values) // _STATES_PER_WEIGHT, _MOST_WEIGHTS) // len(x), 1), _HINGES)
    (fit, held_out), weights = squares(1 / family), _first_weights(x, standard, hinges)
    if family > 1:
        weights, coefficients = _descend(fit, held_out, weights, _MOST_MOVES // 4)
        fit, held_out = squares(_between((standard - coefficients @ _terms(weights, x))[members]))
    weights, coefficients = _descend(fit, held_out, weights, _MOST_MOVES)

    coefficients = scale * np.concatenate([coefficients[:hinges], coefficients[hinges:] @ whitening])
    coefficients[-1] += mean
    return YearProxy(inputs, weights @ whitening, coefficients, softness)
