"""The model contract, enforced. Built-in and users' models are called only through `Model`."""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.models.call import Call, copied
from scrflow.tasks.models.diagnosis import described
from scrflow.tasks.sampling.construction import TimeGrid
from scrflow.tasks.stage import EXTRA

DIMENSION_LIMIT = 1_000_000

Scenarios: TypeAlias = range | Integers


def _series(projection: Mapping[str, Any]) -> dict[str, Any]:
    return {name: entry for name, entry in projection.items() if name != "output"}


class Model:
    """The parts that a model must or may have, each with the shape that it must return."""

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
        call = self.call("outer", lambda rows: self.implementation.outer(z[:, rows].copy()), scenarios, {})
        found = call.result()
        if not isinstance(found, Mapping) or not found or not all(k and isinstance(k, str) for k in found):
            raise call.fault(f'returned {type(found).__name__}, not a dictionary such as {{"rate": array}}')
        state: dict[str, NDArray[Any]] = {}
        for name, entry in found.items():
            label = f" as {name!r}"
            if name.startswith(EXTRA):
                raise ModelError(f"{self.name}.outer() returned {name!r}, but names that start so are scrflow's own.")
            array = call.array(entry, (len(scenarios),), label)
            call.require_finite(array, label)
            state[name] = array.astype({"b": np.bool_, "f": np.float64}.get(array.dtype.kind, np.int64))
        return state

    def inner(self, state: State, z: Floats, scenarios: Scenarios, refill: Callable[[], None]) -> Floats:
        """state {name: (n,)}, z (inner_dimension, n, k) -> (policies, n, k)

        Copying z would cost as much as a simple model, so `refill` restores it before a call is repeated.
        """
        columns = {name: entry[:, None] for name, entry in state.items()}

        def on_rows(rows: slice) -> Any:
            return self.implementation.inner(copied(columns, rows), z[:, rows])

        return self.call("inner", on_rows, scenarios, state, refill).by_policy(z.shape[1:])

    def today(self, z: Floats, scenarios: Scenarios, refill: Callable[[], None], method: str = "today") -> Floats:
        """z (today_dimension, n, k) -> (columns, n, k), from `today`, `output` or `projection`.

        The implementation sees n k paths in a row. The columns are policies, or those of `projection_columns`.
        """

        def on_rows(rows: slice) -> Any:
            found = getattr(self.implementation, method)(z[:, rows].reshape(len(z), -1))
            return np.vstack([found["output"], *_series(found).values()]) if method == "projection" else found

        return self.call(method, on_rows, scenarios, {}, refill).by_policy((z[0].size,)).reshape(-1, *z.shape[1:])

    def projection_columns(self) -> tuple[str, ...]:
        """The output, then each series at each time, as NAME@STEP."""
        z = np.zeros((self.dimension("today"), 3))
        found = self.call("projection", lambda rows: self.implementation.projection(z), range(1), {}).result()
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
        call = self.call("exact", lambda rows: self.implementation.exact(copied(state, rows)), scenarios, state)
        return call.by_policy((len(scenarios),))

    def loss(self, state: State, value: Floats, value0: float, scenarios: Scenarios) -> Floats:
        """state {name: (n,)}, value (n,) -> (n,)"""

        def on_rows(rows: slice) -> Any:
            return self.implementation.loss(copied(state, rows), value[rows].copy(), value0)

        return self.call("loss", on_rows, scenarios, {**state, "value": value}).finite(value.shape)

    def call(
        self,
        method: str,
        on_rows: Callable[[slice], Any],
        scenarios: Scenarios,
        shown: State,
        refill: Callable[[], None] = lambda: None,
    ) -> Call:
        return Call(self.name, self._files, method, on_rows, scenarios, shown, refill)

    def describe(self, error: BaseException) -> str:
        return described(error, self._files)
