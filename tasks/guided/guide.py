"""The proxy that guides a run: a polynomial in the drivers, and steps in any entry of the state."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.compiled.jit import kernel
from scrflow.tasks.compiled.lanes import fma
from scrflow.tasks.compiled.loops import lanes, whole_lanes
from scrflow.tasks.compiled.strips import aligned_zeros, copy_run
from scrflow.tasks.proxy.basis import Basis
from scrflow.tasks.stage import Valuations
from scrflow.tasks.stored import Flattened, StoredFloats

_STRIP = 128  # scenarios evaluated together, whose powers then stay in the first-level cache


@kernel
def _evaluate(x: Floats, recurrence: Floats, degrees: Integers, coefficients: Floats, out: Floats) -> None:
    """Polynomials by p[n + 1] = a[n] x p[n] - b[n] p[n - 1]. BLAS would round a scenario by its place in the tile."""
    orders = len(recurrence) + 1
    powers, total = aligned_zeros((len(x) * orders + 1) * _STRIP).reshape(-1, _STRIP), aligned_zeros(_STRIP)
    powers[::orders] = 1.0  # with the spare row, there is one of ones even if the guide is a constant
    factors, counts = np.zeros((len(degrees), max(len(x), 2)), np.int64), np.zeros(len(degrees), np.int64)
    for t in range(len(degrees)):  # each term's rows of `powers`, padded with a row of ones
        for d in range(len(x)):
            if degrees[t, d]:
                factors[t, counts[t]], counts[t] = d * orders + degrees[t, d], counts[t] + 1
    for start in range(0, out.size, _STRIP):
        for d in range(len(x)):
            own, first = x[d, start : start + _STRIP], d * orders
            for n in range(len(recurrence)):
                a, b = recurrence[n, 0], recurrence[n, 1]
                before, now, after = powers[first + max(n - 1, 0)], powers[first + n], powers[first + n + 1]
                for i in lanes(own.size):
                    after[i] = fma(a * own[i], now[i], -b * before[i])
        for i in whole_lanes(_STRIP):
            found = 0.0
            for t in range(len(degrees)):
                term = coefficients[t] * powers[factors[t, 0], i] * powers[factors[t, 1], i]
                for place in range(2, counts[t]):
                    term *= powers[factors[t, place], i]
                found += term
            total[i] = found
        copy_run(total, 0, out, start, min(_STRIP, out.size - start))


@dataclass(frozen=True)
class GuideStep:
    """An amount that is added where side x entry > cut. It is linear in a few entries, and held within bounds."""

    entry: str
    side: int
    cut: float
    edge: float | None
    """side x entry of the one fitting scenario that lies just inside. None for a flag, whose cut is not in doubt."""
    size: float
    slopes: dict[str, float]
    bounds: list[float]

    def holds(self, state: State) -> NDArray[np.bool_]:
        return np.asarray(self.side * state[self.entry] > self.cut)

    def edge_rows(self, state: State) -> Integers:
        """The scenario on its edge, unless others share that value: an entry with few values leaves no doubt."""
        rows = np.flatnonzero(self.side * state[self.entry] == (np.nan if self.edge is None else self.edge))
        return rows if len(rows) == 1 else rows[:0]

    def amounts(self, state: State, rows: Integers) -> Floats:
        amounts = np.full(len(rows), self.size)
        for name in sorted(self.slopes):
            amounts += self.slopes[name] * state[name][rows]
        return np.asarray(np.clip(amounts, self.bounds[0], self.bounds[1]))


@dataclass(frozen=True)
class Guide(Flattened):
    """The polynomial is held within the values that it was fitted to."""

    basis: Basis
    coefficients: StoredFloats
    bounds: tuple[float, float]
    steps: tuple[GuideStep, ...] = ()

    def _polynomial(self, state: State) -> Floats:
        basis = self.basis
        out = np.empty(len(state[basis.drivers[0]]))
        used = np.flatnonzero(basis.degrees.any(axis=0))
        x = np.empty((len(used), len(out)))
        for row, column in zip(*np.nonzero(basis.transform[used]), strict=True):
            np.subtract(state[basis.drivers[column]], basis.centre[column], out=x[row])
            x[row] *= basis.transform[used[row], column]
        n = np.arange(float(basis.degrees.max(initial=0)))
        recurrence = np.column_stack([n**0, n if basis.family == "hermite" else 0 * n])
        _evaluate(x, recurrence, np.ascontiguousarray(basis.degrees[:, used]), self.coefficients, out)
        return np.clip(out, *self.bounds, out=out)

    def __call__(self, state: State) -> Floats:
        out = self._polynomial(state)
        for step in self.steps:
            rows = np.flatnonzero(step.holds(state))
            out[rows] += step.amounts(state, rows)
        return out

    def values(self, valuations: Valuations) -> list[Floats]:
        return [self(valuations.state)]

    def step_numbers(self, state: State) -> Integers:
        """For each scenario, the last step that holds, counted from 1; 0 if none does."""
        numbers = np.zeros(len(state[self.basis.drivers[0]]), np.int64)
        for number, step in enumerate(self.steps, start=1):
            numbers[step.holds(state)] = number
        return numbers

    def on_edge(self, state: State) -> NDArray[np.bool_]:
        """Of fitting scenarios: whether each is the one that places a cut."""
        found = np.zeros(len(state[self.basis.drivers[0]]), bool)
        for step in self.steps:
            found[step.edge_rows(state)] = True
        return found

    def unaided(self, state: State) -> Floats:
        """Of fitting scenarios: the values that it would give them, had each been left out of placing the cuts."""
        out = self(state)
        for step in self.steps:
            rows = step.edge_rows(state)
            out[rows] -= step.amounts(state, rows)
        return out
