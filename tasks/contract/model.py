"""The model contract, enforced. Built-in and users' models are called only through `Model`."""

import operator
import time
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.contract.ageing_parts import CONTRACT, accepts, needs_year, stepped, what_it_lacks
from scrflow.tasks.contract.call import Call, copied
from scrflow.tasks.contract.first_year import FirstYear
from scrflow.tasks.contract.given import GivenValuations
from scrflow.tasks.contract.host import Host
from scrflow.tasks.contract.items import Items, ItemsError
from scrflow.tasks.contract.purity import VALUE, Arguments, stacked, without_normals
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.sampling.construction import TimeGrid
from scrflow.tasks.stage import EXTRA, Stage

DIMENSION_LIMIT = 1_000_000

Scenarios: TypeAlias = range | Integers


class Made(NamedTuple):
    """A call that has just returned."""

    method: str
    seconds: float
    again: Callable[[], tuple[Arguments, Floats]]
    """Its arguments as they were, and its results as (anything, n, k)."""
    value0: float = 0.0


def _series(projection: Mapping[str, Any]) -> dict[str, Any]:
    return {name: entry for name, entry in projection.items() if name != "output"}


class Model:
    """A built-in or a user's model, with the parts that it must or may have.

    `outer` turns standard normals into real-world states at the horizon. `inner` and `today` turn them into the values
    of risk-neutral paths, from such a state and from today. `loss` turns a value into a loss, which is positive.
    Each call runs within the `host`, and its result must be finite and of the shape that its method here states.
    Otherwise a ModelError names the scenario and the user's line.

    A model with `items` returns those of a balance sheet. Its value is own funds, unless a caller asks `by_line`, and
    the parts that follow from its items and its `driver_space` are supplied if it lacks them. A model that ages is
    seen here through its `first_year`, and in later years through `Ageing`.
    """

    def __init__(self, implementation: Any, host: Host | None = None) -> None:
        self.implementation = implementation
        self.name = type(implementation).__name__
        self.host = host or Host()
        self.call_sizes: Mapping[str, int] = {}
        """The most scenarios or paths for one call of a method, where its measured cost asks for another than usual."""
        self.after_call: Callable[[Made], None] | None = None
        self.answered_means: Callable[[Stage, State, Integers, Integers], Floats] | None = None
        """For outside software: from a stage, a state, its scenarios and the batches' sizes to (scenario, batch)."""
        self.described_drivers: object = None
        """Where `Drivers.of` keeps its answer."""
        self._grids: dict[str, TimeGrid | None] = {}

    @property
    def given(self) -> GivenValuations | None:
        """The valuations that stand in for the model, if it runs elsewhere and cannot be simulated here."""
        found = self.part("given_valuations")
        return found if isinstance(found, GivenValuations) else None

    @property
    def takes_requests(self) -> bool:
        """Whether its part `software` values its scenarios, in place of an `inner`."""
        return not self.host.is_users and self.has("software")

    def has(self, part: str) -> bool:
        return self.part(part) is not None

    def part(self, name: str) -> Any:
        """An attribute of the implementation, or what is supplied for it. None if there is neither."""
        if name in self._of_first_year:
            return self._of_first_year[name]
        found = self._own(name)
        return self._supplied.get(name) if found is None else found

    @cached_property
    def why_not_ageing(self) -> str | None:
        """Words that follow the model's name, or None if it ages."""
        return what_it_lacks(self._own)

    @cached_property
    def first_year(self) -> FirstYear | None:
        """None unless the model ages."""
        if not accepts(self._own("inner"), 3) or self.why_not_ageing:  # a one-year model's `step` is left unread
            return None
        return FirstYear(self.name, self._own, lambda: self.implementation, self.own_items)

    @cached_property
    def _of_first_year(self) -> dict[str, Any]:
        return self.first_year.parts() if self.first_year else {}

    def is_from_ageing(self, part: str) -> bool:
        """Whether the model lacks it, and its first year gives it."""
        return self.first_year is not None and part in self.first_year.stands_in_for

    def written_as(self, method: str) -> str:
        """The model's own method that does this one's work, for a message."""
        return {"outer": "step", "today": "inner"}.get(method, method) if self.is_from_ageing(method) else method

    @cached_property
    def items(self) -> Items | None:
        return self.first_year.items if self.first_year else self.own_items

    @cached_property
    def own_items(self) -> Items | None:
        """Those of outside software are columns of its answers, and are not read here."""
        found = self._own("items")
        if found is None or (self._own("inner") is None and self._own("exact") is None):
            return None
        is_other = not isinstance(found, Mapping) and self._own("loss") is not None  # an attribute of the user's own
        return None if is_other else Items.of(self.name, found, self.names("policies"))

    @cached_property
    def _space(self) -> Any:
        """The `driver_space` of a model with items, if it has one."""
        found = self._own("driver_space") if self.items else None
        return found if hasattr(found, "real_world") else None

    @cached_property
    def today_is_base(self) -> bool:
        """Whether today's value is that of `inner` at the drivers' base."""
        if self._space is None or self._own("inner") is None or self.first_year:
            return False
        return self._own("today") is None and self._own("value0") is None

    def _state_at(self, drivers: State) -> Any:
        state_at = self._own("state_at")
        return state_at(drivers) if state_at else drivers

    @cached_property
    def _supplied(self) -> dict[str, Any]:
        """The parts that a model with items may leave out."""
        if (items := self.items) is None:
            return {}
        parts: dict[str, Any] = {
            "loss": lambda state, value, value0: value0 - value,
            "value_is_own_funds": max(items.weights.values()) > 0,
        }
        if (space := self._space) is not None:
            if len(space.known_ranges) == len(space.drivers):
                parts["driver_ranges"] = space.ranges
            if self._own("outer") is None and not self.first_year:
                parts |= {"outer": lambda z: self._state_at(space.real_world(z)), "outer_dimension": space.dimension}
        if self.today_is_base:
            parts |= {f"today{part}": self._own(f"inner{part}") for part in ("", "_dimension", "_times")}
        return parts

    def _method(self, name: str) -> Any:
        """Within a turn."""
        return self._of_first_year.get(name) or getattr(self.implementation, name, None) or self._supplied[name]

    def _own(self, name: str) -> Any:
        try:
            with self.host.turn():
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
            with self.host.turn():
                return self.part(method)(*arguments) if self.has(method) else None
        except Exception as error:
            raise ModelError(f"{self.name}.{method}() raised {self.describe(error)}") from error

    def require(self, part: str, needed_by: str) -> None:
        is_missing = not callable(self.part(part))
        if part == "inner" and not is_missing:
            is_meant_to_age = needs_year(self.part(part))
        else:
            is_meant_to_age = is_missing and part != "exact" and self._has_signs_of_ageing
        if is_meant_to_age and self.why_not_ageing:
            raise InputError(f"{needed_by} cannot use {self.name}, which {self.why_not_ageing}. {CONTRACT}")
        if is_missing:
            raise InputError(
                f"{needed_by} needs the model to have a method `{part}`, and {self.name} has none. "
                "Add one, or choose another method."
            )

    @property
    def _has_signs_of_ageing(self) -> bool:
        has_parts = callable(self._own("step")) or isinstance(self._own("start"), Mapping)
        return needs_year(self._own("inner")) or (has_parts and not self.has("outer"))

    def dimension(self, method: str) -> int:
        """The number of normals that `outer`, `inner` or `today` takes."""
        found = self.part(f"{method}_dimension")
        if not isinstance(found, int | np.integer) or not 1 <= found <= DIMENSION_LIMIT:
            raise ModelError(
                f"{self.name}.{method}_dimension must be the number of normals that {self.written_as(method)}() takes, "
                f"a whole number from 1 to {DIMENSION_LIMIT:,}; found {found!r}."
            )
        return operator.index(found)

    def value0(self) -> float | None:
        """Today's value, if the model states it."""
        return None if (values := self.stated_values()) is None else float(values.sum())

    def stated_values(self) -> Floats | None:
        """The same by policy, or by line."""
        found = self.part("value0")
        if found is None:
            return None
        try:
            value = self.items.values(found, (), by_line=True) if self.items else np.asarray(found)
        except ItemsError as error:
            raise ModelError(f"{self.name}.value0 must give each item's value today, but {error}.") from None
        if value.dtype.kind not in "iuf" or value.ndim > 1 or not np.isfinite(value).all():
            raise ModelError(f"{self.name}.value0 must be a finite number; found {found!r}.")
        return np.atleast_1d(value.astype(np.float64))

    def names(self, part: str) -> tuple[str, ...] | None:
        """The distinct names that `drivers` or `policies` lists, if the model has it."""
        found = self._own(part)
        if found is None:
            return None
        names = tuple(map(str, found)) if isinstance(found, Sequence | np.ndarray) else ()
        if isinstance(found, str) or not names or len(set(names)) < len(names):
            raise ModelError(f"{self.name}.{part} must be a list of distinct names; found {found!r}.")
        return names

    def outer(self, z: Floats, scenarios: Scenarios) -> State:
        """z (outer_dimension, n) -> {name: (n,)}"""
        call = self.call("outer", lambda rows: self._method("outer")(z[:, rows].copy()), scenarios, {})
        started, first_year = time.perf_counter(), self.first_year
        found = stepped(call, first_year.start, 0) if first_year and self.is_from_ageing("outer") else call.result()
        if not isinstance(found, Mapping) or not found or not all(k and isinstance(k, str) for k in found):
            raise call.fault(f'returned {type(found).__name__}, not a dictionary such as {{"rate": array}}')
        if first_year and (lost := [name for name in first_year.start if name not in found]):
            raise call.fault(f"did not return {lost[0]!r}, which `start` has. Return it, or remove outer()")
        state: dict[str, NDArray[Any]] = {}
        for name, entry in found.items():
            label = f" as {name!r}"
            if name.startswith(EXTRA):
                raise ModelError(f"{self.name}.outer() returned {name!r}, but names that start so are scrflow's own.")
            array = call.array(entry, (len(scenarios),), label)
            call.require_finite(array, label)
            state[name] = array.astype({"b": np.bool_, "f": np.float64}.get(array.dtype.kind, np.int64))
        self._made("outer", started, lambda: (Arguments({}, z[:, :, None]), stacked(state)))
        return state

    def _made(
        self, method: str, started: float, again: Callable[[], tuple[Arguments, Floats]], value0: float = 0.0
    ) -> None:
        if self.after_call is not None:
            self.after_call(Made(method, time.perf_counter() - started, again, value0))

    def _values(self, call: Call, shape: tuple[int, ...], by_line: bool) -> Floats:
        if self.items and call.method in ("inner", "today", "exact"):
            return call.of_items(self.items, shape, by_line=by_line)
        return call.by_policy(shape)

    def _on_paths(self, call: Call, shape: tuple[int, ...], z: Floats, by_line: bool) -> Floats:
        """(policies, n, k), from a call that returns this shape for each policy."""
        started, values = time.perf_counter(), self._values(call, shape, by_line).reshape(-1, *z.shape[1:])

        def again() -> tuple[Arguments, Floats]:
            call.refill()
            return Arguments(call.shown, z), values.sum(axis=0, keepdims=True) if by_line else values

        self._made(call.method, started, again)
        return values

    def inner(
        self, state: State, z: Floats, scenarios: Scenarios, refill: Callable[[], None], *, by_line: bool = False
    ) -> Floats:
        """state {name: (n,)}, z (inner_dimension, n, k) -> (policies, n, k)

        Copying z would cost as much as a simple model, so `refill` restores it before a call is repeated.
        """
        columns = {name: entry[:, None] for name, entry in state.items()}

        def on_rows(rows: slice) -> Any:
            return self._method("inner")(copied(columns, rows), z[:, rows])

        return self._on_paths(self.call("inner", on_rows, scenarios, state, refill), z.shape[1:], z, by_line)

    @cached_property
    def _base_state(self) -> State:
        """{name: (1,)}"""
        base = {name: np.array([value]) for name, value in self._space.base.items()}
        return {name: np.asarray(entry) for name, entry in (self.optional("state_at", base) or base).items()}

    def today(
        self,
        z: Floats,
        scenarios: Scenarios,
        refill: Callable[[], None],
        method: str = "today",
        *,
        by_line: bool = False,
    ) -> Floats:
        """z (today_dimension, n, k) -> (columns, n, k), from `today`, `output` or `projection`.

        The implementation sees n k paths in a row. The columns are policies, or those of `projection_columns`.
        """
        if method == "today" and self.today_is_base:
            state = {name: entry.repeat(z.shape[1]) for name, entry in self._base_state.items()}
            return self.inner(state, z, scenarios, refill, by_line=by_line)

        if self.is_from_ageing(method):
            year = {"year": np.zeros(z.shape[1], np.int64)}
            call = self.call(method, lambda rows: self._method(method)(z[:, rows]), scenarios, year, refill)
            return self._on_paths(call, z.shape[1:], z, by_line)

        def on_rows(rows: slice) -> Any:
            found = self._method(method)(z[:, rows].reshape(len(z), -1))
            return np.vstack([found["output"], *_series(found).values()]) if method == "projection" else found

        return self._on_paths(self.call(method, on_rows, scenarios, {}, refill), (z[0].size,), z, by_line)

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

    def exact(self, state: State, scenarios: Scenarios, *, by_line: bool = False) -> Floats:
        """state {name: (n,)} -> (policies, n)"""
        call = self.call("exact", lambda rows: self._method("exact")(copied(state, rows)), scenarios, state)
        started, values = time.perf_counter(), self._values(call, (len(scenarios),), by_line)
        checked = values.sum(axis=0, keepdims=True) if by_line else values
        self._made("exact", started, lambda: (without_normals(state), checked[:, :, None]))
        return values

    def loss(self, state: State, value: Floats, value0: float, scenarios: Scenarios) -> Floats:
        """state {name: (n,)}, value (n,) -> (n,)"""

        def on_rows(rows: slice) -> Any:
            return self._method("loss")(copied(state, rows), value[rows].copy(), value0)

        call = self.call("loss", on_rows, scenarios, {**state, "value": value})
        started, loss = time.perf_counter(), call.finite(value.shape)
        self._made("loss", started, lambda: (without_normals({**state, VALUE: value}), loss[None, :, None]), value0)
        return loss

    def call(
        self,
        method: str,
        on_rows: Callable[[slice], Any],
        scenarios: Scenarios,
        shown: State,
        refill: Callable[[], None] = lambda: None,
    ) -> Call:
        called = self.implementation

        def is_renewed() -> bool:
            nonlocal called
            before, called = called, self.host.current(called)
            if called is not before:
                self.implementation = called
            return called is not before

        return Call(
            self.name, self.host, is_renewed, method, self.written_as(method), on_rows, scenarios, shown, refill
        )

    def describe(self, error: BaseException) -> str:
        return self.host.describe(error)
