"""The proxy that guides a run: how it is fitted, evaluated and used to pick scenarios."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.compiled.jit import fma, kernel, wide_vectors
from scrflow.tasks.proxy.basis import Basis, total_degree_basis
from scrflow.tasks.stage import Valuations
from scrflow.tasks.statistic import Moments

_STRIP = 128
_MOST_TERMS, _HIGHEST_DEGREE, _FOLDS = 130, 8, 4
_SCENARIOS_A_TERM = 20


@kernel
def _evaluate(x: Floats, recurrence: Floats, degrees: Integers, coefficients: Floats, out: Floats) -> None:
    """Polynomials by p[n + 1] = a[n] x p[n] - b[n] p[n - 1]. BLAS would round a scenario by its place in the tile."""
    wide_vectors()
    powers, term = np.ones((len(x), len(recurrence) + 1, _STRIP)), np.empty(_STRIP)
    for start in range(0, out.size, _STRIP):
        total = out[start : start + _STRIP]
        for d in range(len(x)):
            own = x[d, start : start + _STRIP]
            for n in range(len(recurrence)):
                a, b = recurrence[n, 0], recurrence[n, 1]
                before, now, after = powers[d, max(n - 1, 0)], powers[d, n], powers[d, n + 1]
                for i in range(own.size):
                    after[i] = fma(a * own[i], now[i], -b * before[i])
        total[:] = 0.0
        for t in range(len(degrees)):
            term[:] = coefficients[t]
            for d in range(len(x)):
                if degrees[t, d]:
                    factor = powers[d, degrees[t, d]]
                    for i in range(_STRIP):
                        term[i] *= factor[i]
            for i in range(total.size):
                total[i] += term[i]


@dataclass(frozen=True)
class Guide:
    """A polynomial value, held within the values that it was fitted to."""

    basis: Basis
    coefficients: Floats
    bounds: tuple[float, float]

    def document(self) -> dict[str, Any]:
        return self.basis.document() | {"coefficients": self.coefficients.tolist(), "bounds": list(self.bounds)}

    @classmethod
    def from_document(cls, found: dict[str, Any]) -> "Guide":
        return cls(Basis.from_document(found), np.array(found["coefficients"]), tuple(found["bounds"]))

    def __call__(self, state: State) -> Floats:
        basis = self.basis
        out = np.empty(len(state[basis.drivers[0]]))
        x = np.zeros((len(basis.transform), len(out)))
        for row, column in zip(*np.nonzero(basis.transform), strict=True):
            x[row] += basis.transform[row, column] * (state[basis.drivers[column]] - basis.centre[column])
        n = np.arange(float(basis.degrees.max(initial=0)))
        steps = {"monomial": (n**0, 0 * n), "hermite": (n**0, n), "legendre": ((2 * n + 1) / (n + 1), n / (n + 1))}
        _evaluate(x, np.column_stack(steps[basis.family]), basis.degrees, self.coefficients, out)
        return np.clip(out, *self.bounds, out=out)

    def values(self, valuations: Valuations) -> list[Floats]:
        return [self(valuations.state)]


def _solve(products: Floats, terms: int) -> Floats:
    scale = np.sqrt(np.maximum(np.diag(products)[:terms], 1e-300))
    solution = np.linalg.lstsq(products[:terms, :terms] / np.outer(scale, scale), products[:terms, -1] / scale, 1e-13)
    return np.asarray(solution[0] / scale)


def _polynomial(state: State, values: Floats, weights: Floats, degree: int | None) -> tuple[Basis, Floats]:
    """Of this total degree, or else of the one that cross-validates best."""
    names, most = tuple(state), min(_MOST_TERMS, len(values) // _SCENARIOS_A_TERM)
    top = degree or max((d for d in range(1, _HIGHEST_DEGREE + 1) if math.comb(len(names) + d, d) <= most), default=1)
    basis = total_degree_basis("hermite", names, Moments.of(np.array(list(state.values()), np.float64)), top)
    mean = float(np.average(values, weights=weights))
    rows = np.vstack([basis.design(state), values - mean]) * np.sqrt(weights)
    folds = [(part := np.ascontiguousarray(rows[:, fold::_FOLDS])) @ part.T for fold in range(_FOLDS)]
    products = np.sum(folds, axis=0)

    def held_out_error(terms: int) -> float:
        fits = ((np.append(_solve(products - fold, terms), -1), fold) for fold in folds)
        kept = np.ix_(*[[*range(terms), -1]] * 2)
        return sum(float(fit @ fold[kept] @ fit) for fit, fold in fits)

    sizes = [int((basis.degrees.sum(axis=1) <= d).sum()) for d in range(1, top + 1)]
    errors = [0.0 if degree else held_out_error(size) for size in sizes]
    enough = 1.002 * max(min(errors), 0.0) + 1e-13 * products[-1, -1]
    terms = sizes[-1] if degree else next(size for size, error in zip(sizes, errors, strict=True) if error <= enough)
    coefficients = _solve(products, terms)
    coefficients[0] += mean
    return Basis(basis.family, names, basis.centre, basis.transform, basis.degrees[:terms]), coefficients


def fit_guide(drivers: State, values: Floats, weights: Floats, degree: int | None) -> Guide:
    """With many drivers and no `degree`, the terms are chosen one by one."""
    varying = {name: entry for name, entry in drivers.items() if np.ptp(entry.astype(np.float64)) > 0} or drivers
    if degree is None and math.comb(len(varying) + 4, 4) > _MOST_TERMS:
        from scrflow.tasks.proxy.adaptive import Selection
        from scrflow.tasks.proxy.in_memory import fit_adaptive

        most = min(_MOST_TERMS, len(values) // _SCENARIOS_A_TERM)
        selection = Selection(criterion="bic", max_terms=most, max_degree=6, weighting="none")
        proxy = fit_adaptive(varying, values, selection, weights / weights.mean())[0]
        basis, coefficients = proxy.basis, proxy.coefficients
    else:
        basis, coefficients = _polynomial(varying, values, weights, degree)
    return Guide(basis, coefficients, (float(values.min()), float(values.max())))


@dataclass(frozen=True)
class Aim:
    """Where in the guide's losses the paths should go."""

    loss: float
    width: float
    share: float
    """Of the scenarios. The rest follow the mixture, whatever the guide says."""

    def closeness(self, losses: Floats) -> Floats:
        """1 at the quantile. The whole tail beyond it keeps some, for the expected shortfall."""
        distance = np.clip((losses - self.loss) / max(self.width, 1e-100), -1e30, 1e30)
        return np.asarray(np.maximum(1 / (1 + distance**2) ** 3, 0.1 * (distance > 0)))

    def pick(self, losses: Floats, weights: Floats, uniforms: Floats) -> tuple[Integers, Floats]:
        """One of each row's candidates, (row, candidate), and a weight that keeps every mean unbiased."""
        candidates = losses.shape[1]
        wanted = self.closeness(losses) * weights + 1e-300
        chances = self.share * wanted / wanted.sum(axis=1, keepdims=True) + (1 - self.share) / candidates
        picked = (np.cumsum(chances, axis=1)[:, :-1] < uniforms[:, None]).sum(axis=1)
        rows = np.arange(len(losses))
        return picked, weights[rows, picked] / (candidates * chances[rows, picked])
