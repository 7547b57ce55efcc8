"""The model contract, enforced. Built-in and users' models are called only through `Model`."""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.compiled.jit import bits_of, kernel, wide_vectors
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.models.diagnosis import first_failure, raised_at, returned_at
from scrflow.tasks.sampling.construction import TimeGrid
from scrflow.tasks.stage import EXTRA

DIMENSION_LIMIT = 1_000_000

Scenarios: TypeAlias = range | Integers
_Call: TypeAlias = Callable[[slice], Any]
"""Calls one of the model's methods on some of the scenarios at hand."""

_ALL = slice(None)
_INFINITE = np.uint64(0x7FF << 53)  # without the sign bit; a NaN is larger still


def _copy(state: State, rows: slice) -> dict[str, NDArray[Any]]:
    """Models get copies, so one that works in place spoils nothing."""
    return {name: entry[rows].copy() for name, entry in state.items()}


@kernel
def all_finite(values: Floats) -> bool:
    wide_vectors()
    worst = np.uint64(0)
    for i in range(values.size):
        worst = max(worst, bits_of(values[i]) << np.uint64(1))
    return bool(worst < _INFINITE)


def _series(projection: Mapping[str, Any]) -> dict[str, Any]:
    return {name: entry for name, entry in projection.items() if name != "output"}


class Model:
    """Checks every result's shape and finiteness, and blames a fault on a scenario and a line."""

    def __init__(self, implementation: Any, files: Collection[str] = ()) -> None:
        """`files` hold the source that the user wrote."""
        self.implementation = implementation
        self.name = type(implementation).__name__
        self._files = files
        self._grids: dict[str, TimeGrid | None] = {}

    @property
    def is_external(self) -> bool:
        """Whether its values come from files, so that nothing can be simulated."""
        return self.part("is_external") is True

    def has(self, part: str) -> bool:
        return self.part(part) is not None

    def part(self, name: str) -> Any:
        """An attribute of the implementation, or None if it has none."""
        try:
            return getattr(self.implementation, name)
        except InputError:
            raise
        except Exception as error:
            if isinstance(error, AttributeError) and not hasattr(type(self.implementation), name):
                return None
            raise ModelError(f"{self.name}.{name} raised {self.describe(error)}") from error

    def optional(self, method: str, *arguments: Any) -> Any:
        """What one of the model's optional methods returns, or None if it has none."""
        try:
            return self.part(method)(*arguments) if self.has(method) else None
        except Exception as error:
            raise ModelError(f"{self.name}.{method}() raised {self.describe(error)}") from error

    def require(self, part: str, needed_by: str) -> None:
        if not callable(self.part(part)):
            raise InputError(
                f"{needed_by} needs the model to have a method `{part}`, and {self.name} has none. "
                "Add one, or choose another method."
            )

    def dimension(self, method: str) -> int:
        """The number of normals that `outer`, `inner` or `today` takes."""
        found = self.part(f"{method}_dimension")
        if not isinstance(found, int | np.integer) or not 1 <= found <= DIMENSION_LIMIT:
            raise ModelError(
                f"{self.name}.{method}_dimension must be the number of normals that {method}() takes, "
                f"a whole number from 1 to {DIMENSION_LIMIT:,}; found {found!r}."
            )
        return operator.index(found)

    def value0(self) -> float | None:
        """Today's value summed over policies, if the model states it."""
        found = self.part("value0")
        if found is None:
            return None
        value = np.asarray(found)
        if value.dtype.kind not in "iuf" or value.ndim > 1 or not np.isfinite(value).all():
            raise ModelError(f"{self.name}.value0 must be a finite number; found {found!r}.")
        return float(value.sum())

    def names(self, part: str) -> tuple[str, ...] | None:
        """The distinct names that `drivers` or `policies` lists, if the model has it."""
        found = self.part(part)
        if found is None:
            return None
        names = tuple(map(str, found)) if isinstance(found, Sequence | np.ndarray) else ()
        if isinstance(found, str) or not names or len(set(names)) < len(names):
            raise ModelError(f"{self.name}.{part} must be a list of distinct names; found {found!r}.")
        return names

    def outer(self, z: Floats, scenarios: Scenarios) -> State:
        """z (outer_dimension, n) -> {name: (n,)}"""

        def call(rows: slice) -> Any:
            return self.implementation.outer(z[:, rows].copy())

        found = self._call("outer", call, scenarios, {})
        if not isinstance(found, Mapping) or not found or not all(k and isinstance(k, str) for k in found):
            problem = f'returned {type(found).__name__}, not a dictionary such as {{"rate": array}}'
            raise self._fault("outer", problem, call, scenarios, {})
        state: dict[str, NDArray[Any]] = {}
        for name, entry in found.items():
            label = f" as {name!r}"
            if name.startswith(EXTRA):
                raise ModelError(f"{self.name}.outer() returned {name!r}, but names that start so are scrflow's own.")
            array = self._array("outer", entry, (len(scenarios),), call, scenarios, {}, label=label)
            self._require_finite("outer", array, call, scenarios, {}, label)
            state[name] = array.astype({"b": np.bool_, "f": np.float64}.get(array.dtype.kind, np.int64))
        return state

    def inner(self, state: State, z: Floats, scenarios: Scenarios, refill: Callable[[], None]) -> Floats:
        """state {name: (n,)}, z (inner_dimension, n, k) -> (policies, n, k)

        Copying z would cost as much as a simple model, so `refill` restores it before a call is repeated.
        """
        columns = {name: entry[:, None] for name, entry in state.items()}
        return self._paths(
            "inner",
            lambda rows: self.implementation.inner(_copy(columns, rows), z[:, rows]),
            z.shape[1:],
            scenarios,
            state,
            refill,
        )

    def today(self, z: Floats, scenarios: Scenarios, refill: Callable[[], None], method: str = "today") -> Floats:
        """z (today_dimension, n, k) -> (columns, n, k), from `today`, `output` or `projection`.

        The implementation sees n k paths in a row. The columns are policies, or those of `projection_columns`.
        """

        def call(rows: slice) -> Any:
            found = getattr(self.implementation, method)(z[:, rows].reshape(len(z), -1))
            return np.vstack([found["output"], *_series(found).values()]) if method == "projection" else found

        return self._paths(method, call, (z[0].size,), scenarios, {}, refill).reshape(-1, *z.shape[1:])

    def projection_columns(self) -> tuple[str, ...]:
        """The output, then each series at each time, as NAME@STEP."""
        z = np.zeros((self.dimension("today"), 3))
        found = self._call("projection", lambda rows: self.implementation.projection(z), range(1), {})
        times = len(np.atleast_1d(self.part("projection_times")))
        shapes = {name: np.shape(entry) for name, entry in found.items()} if isinstance(found, Mapping) else {}
        if shapes.get("output") != (3,) or any(shape != (times, 3) for shape in _series(shapes).values()):
            raise ModelError(
                f'{self.name}.projection() must return {{"output": (n,), name: (len(projection_times), n), ...}}; '
                f"found {shapes or type(found).__name__} for n = 3."
            )
        return ("output", *(f"{name}@{step}" for name in _series(shapes) for step in range(times)))

    def time_grid(self, method: str) -> TimeGrid | None:
        """That of `outer`, `inner` or `today`, if the model declares one."""
        if method not in self._grids:
            self._grids[method] = self._read_grid(method) if self.has(f"{method}_times") else None
        return self._grids[method]

    def _read_grid(self, method: str) -> TimeGrid | None:
        try:
            times, factors = (
                np.array(self.part(f"{method}_times"), np.float64),
                operator.index(self.part("factors") or 1),
            )
            given = self.part("factor_correlation")
            correlation = np.eye(factors) if given is None else np.array(given, np.float64).reshape(factors, factors)
            sound = bool(times.ndim == 1 and (np.diff(times, prepend=0) > 0).all() and np.isfinite(times).all())
            sound = sound and 0 <= len(times) * factors <= self.dimension(method)
        except (TypeError, ValueError):
            sound = False
        if not sound:
            raise ModelError(
                f"{self.name}.{method}_times must be the rising, positive end times of the steps, with `factors` "
                f"normals for each within {method}_dimension, and `factor_correlation`, if any, square in them."
            )
        return TimeGrid(tuple(times.tolist()), tuple(map(tuple, correlation.tolist()))) if len(times) else None

    def exact(self, state: State, scenarios: Scenarios) -> Floats:
        """state {name: (n,)} -> (policies, n)"""
        return self._paths(
            "exact",
            lambda rows: self.implementation.exact(_copy(state, rows)),
            (len(scenarios),),
            scenarios,
            state,
            lambda: None,
        )

    def loss(self, state: State, value: Floats, value0: float, scenarios: Scenarios) -> Floats:
        """state {name: (n,)}, value (n,) -> (n,)"""

        def call(rows: slice) -> Any:
            return self.implementation.loss(_copy(state, rows), value[rows].copy(), value0)

        shown = {**state, "value": value}
        found = self._call("loss", call, scenarios, shown)
        loss = self._array("loss", found, value.shape, call, scenarios, shown)
        self._require_finite("loss", loss, call, scenarios, shown)
        return loss.astype(np.float64, copy=False)

    def _paths(
        self,
        method: str,
        call: _Call,
        shape: tuple[int, ...],
        scenarios: Scenarios,
        state: State,
        refill: Callable[[], None],
    ) -> Floats:
        def again(rows: slice) -> Any:
            refill()
            return call(rows)

        found = self._call(method, call, scenarios, state, again)
        values = self._array(method, found, shape, again, scenarios, state, by_policy=True)
        values = np.ascontiguousarray(values, dtype=np.float64).reshape(-1, *shape)
        if not all_finite(values.reshape(-1)):
            by_scenario = values.reshape(len(values), len(scenarios), -1).swapaxes(0, 1)
            self._require_finite(method, by_scenario, again, scenarios, state)
        return values

    def _call(self, method: str, call: _Call, scenarios: Scenarios, state: State, again: _Call | None = None) -> Any:
        # What matters is a result that is not finite, and that is an error with a line of its own.
        with np.errstate(all="ignore"):
            try:
                return call(_ALL)
            except (Exception, SystemExit) as error:
                where = _where(method, scenarios, state, first_failure(again or call, len(scenarios)))
                raise ModelError(f"{self.name}.{method}() {where} raised {self.describe(error)}") from error

    def describe(self, error: BaseException) -> str:
        return f"{type(error).__name__}: {error}{raised_at(error, self._files)}"

    def _array(
        self,
        method: str,
        found: Any,
        shape: tuple[int, ...],
        call: _Call,
        scenarios: Scenarios,
        state: State,
        *,
        by_policy: bool = False,
        label: str = "",
    ) -> NDArray[Any]:
        try:
            array = np.asarray(found.filled(np.nan) if hasattr(found, "filled") else found)
        except (ValueError, TypeError):
            array = np.asarray(None)
        if array.dtype.kind not in "biuf":
            kind = f"an array of {found.dtype}" if isinstance(found, np.ndarray) else type(found).__name__
            problem = f"returned {kind}{label}, not an array of real numbers"
        elif array.shape == shape or (by_policy and array.shape[1:] == shape and array.size):
            return array
        else:
            or_policies = f" or (policies, {', '.join(map(str, shape))})" if by_policy else ""
            problem = f"returned shape {array.shape}{label}, not {shape}{or_policies}"
        raise self._fault(method, problem, call, scenarios, state)

    def _require_finite(
        self, method: str, array: NDArray[Any], call: _Call, scenarios: Scenarios, state: State, label: str = ""
    ) -> None:
        finite = np.isfinite(array)
        if not finite.all():
            first = np.unravel_index(np.argmin(finite), array.shape)
            value = "NaN" if np.isnan(array[first]) else f"an infinite value ({array[first]})"
            raise self._fault(method, f"returned {value}{label}", call, scenarios, state, int(first[0]))

    def _fault(
        self, method: str, problem: str, call: _Call, scenarios: Scenarios, state: State, row: int | None = None
    ) -> ModelError:
        lines = returned_at(lambda: call(_ALL if row is None else slice(row, row + 1)), self._files)
        return ModelError(f"{self.name}.{method}() {_where(method, scenarios, state, row)} {problem}{lines}")


def _where(method: str, scenarios: Scenarios, state: State, row: int | None) -> str:
    noun = "path set" if method in ("today", "output", "projection") else "scenario"
    if row is None:
        return f"for {noun}s {scenarios[0]} to {scenarios[-1]}"
    shown = ", ".join(f"{name} = {entry[row]:.6g}" for name, entry in list(state.items())[:8])
    return f"for {noun} {scenarios[row]}" + (f" ({shown})" if shown else "")
