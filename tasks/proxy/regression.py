"""Least squares as a reduction: QR factors merge, and never square the condition number."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.contract.model import Model
from scrflow.tasks.proxy.basis import Basis
from scrflow.tasks.stage import Valuations
from scrflow.tasks.stored import Flattened, StoredFloats

GROUPS = 16
"""Scenario s belongs to group s mod GROUPS. Leaving out each group in turn gives the fit's error."""

_TILE = 4096


def _triangle(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(rows, mode="r"))


@dataclass(frozen=True)
class Factors:
    """For each group, the triangular factor of [design, value], weighted by the paths' weights if they have any."""

    basis: Basis

    def summarise(self, model: Model, valuations: Valuations) -> list[Floats]:
        factors = []
        for group in range(GROUPS):
            some = valuations.take(slice((group - valuations.scenarios[0]) % GROUPS, None, GROUPS))
            root = np.sqrt(some.path_weights)
            factors.append(_triangle(np.vstack([self.basis.design(some.state) * root, some.mean() / root]).T))
        return factors

    def combine(self, first: list[Floats], second: list[Floats]) -> list[Floats]:
        return [_triangle(np.vstack(pair)) for pair in zip(first, second, strict=True)]


def least_squares(triangle: Floats, values: Floats) -> tuple[Floats, int]:
    """The coefficients (..., term) for values (row, ...), and how many of the terms the data can tell apart."""
    scale = np.linalg.norm(triangle, axis=0)
    scale[scale == 0] = 1.0
    solution, _, rank, _ = np.linalg.lstsq(triangle / scale, values, rcond=1e-11)
    return solution.T / scale, int(rank)


def _solve(factors: list[Floats]) -> tuple[Floats, int]:
    factor = _triangle(np.vstack(factors))
    return least_squares(factor[:, :-1], factor[:, -1])


@dataclass(frozen=True)
class Proxy(Flattened):
    """A polynomial in the drivers that stands for a scenario's value at the horizon, fitted by least squares.

    The spread of the `leave_outs` measures the fit's noise, and says nothing of misfit. `rank` is the number of terms
    that the fitting scenarios could tell apart.
    """

    basis: Basis
    coefficients: StoredFloats
    leave_outs: StoredFloats
    """(group, term): the coefficients fitted without each group."""
    rank: int

    @classmethod
    def fit(cls, basis: Basis, factors: list[Floats]) -> "Proxy":
        coefficients, rank = _solve(factors)
        leave_outs = [_solve(factors[:group] + factors[group + 1 :])[0] for group in range(len(factors))]
        return cls(basis, coefficients, np.array(leave_outs), rank)

    @classmethod
    def fit_leading(cls, basis: Basis, factors: list[Floats], terms: int) -> "Proxy":
        """The fit of the first `terms` alone, with leave-outs that scatter around it as those of all terms do."""
        whole = cls.fit(basis, factors)
        leading, rank = _solve([factor[:, [*range(terms), -1]] for factor in factors])
        coefficients = np.pad(leading, (0, len(basis.degrees) - terms))
        return cls(basis, coefficients, whole.leave_outs - whole.coefficients + coefficients, rank)

    def holding(self, held: Mapping[str, float]) -> "Proxy":
        """The same wherever these drivers have these values, with fewer terms."""
        basis, matrix = self.basis.holding(held)
        return Proxy(basis, self.coefficients @ matrix, self.leave_outs @ matrix, self.rank)

    def predict(self, state: State, coefficients: Floats | None = None) -> Floats:
        """(scenario,), or (group, scenario) given the leave-outs."""
        weights = self.coefficients if coefficients is None else coefficients
        count = len(state[self.basis.drivers[0]])
        tiles = ({name: state[name][i : i + _TILE] for name in self.basis.drivers} for i in range(0, count, _TILE))
        return np.concatenate([weights @ self.basis.design(tile) for tile in tiles], axis=-1)

    def __call__(self, valuations: Valuations) -> Iterator[Floats]:
        yield self.predict(valuations.state)
