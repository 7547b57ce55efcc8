"""One call of a model's method: its result is checked, and a fault is blamed on a scenario and a line."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.compiled.jit import kernel
from scrflow.tasks.compiled.lanes import bits_of
from scrflow.tasks.contract.diagnosis import first_failure, returned_at
from scrflow.tasks.contract.host import Host
from scrflow.tasks.contract.items import Items, ItemsError
from scrflow.tasks.errors import ModelError

_ALL = slice(None)
_INFINITE = np.uint64(0x7FF << 53)  # without the sign bit; a NaN is larger still


@kernel
def _all_finite(values: Floats) -> bool:
    worst = np.uint64(0)
    for i in range(values.size):
        worst = max(worst, bits_of(values[i]) << np.uint64(1))
    return bool(worst < _INFINITE)


def copied(state: State, rows: slice) -> dict[str, NDArray[Any]]:
    """Models get copies, so one that works in place spoils nothing."""
    return {name: entry[rows].copy() for name, entry in state.items()}


def detached(found: Any) -> Any:
    """A model may return an array that its next call writes over."""
    if isinstance(found, Mapping):
        return {name: detached(entry) for name, entry in found.items()}
    if isinstance(found, list | tuple):
        return [detached(entry) for entry in found] if type(found) is list else tuple(map(detached, found))
    return found.copy() if hasattr(found, "__array__") and hasattr(found, "copy") else found


@dataclass(frozen=True)
class Call:
    model: str
    host: Host
    is_renewed: Callable[[], bool]
    """Whether the model had to be built again since the call was made, which is then made again."""
    method: str
    written_as: str
    """The model's own method that does the work."""
    on_rows: Callable[[slice], Any]
    """Calls the method on some of the scenarios."""
    scenarios: range | Integers
    shown: State
    """What a message says of a scenario."""
    refill: Callable[[], None]
    """Restores the arguments that a call may have spoilt."""

    def result(self, keep: Callable[[Any], Any] | None = None) -> Any:
        """`keep` makes a copy of what is wanted, before any other call can write over it."""
        try:
            with self.host.turn():
                found = self.on_rows(_ALL)
                if keep or self.host.is_users:
                    found = (keep or detached)(found)
        except ItemsError as error:
            raise self.fault(str(error)) from None
        except (Exception, SystemExit) as error:
            if not self.is_renewed():
                where = self._where(first_failure(self._again, len(self.scenarios)))
                raise ModelError(f"{where} raised {self.host.describe(error)}") from error
        else:
            if not self.is_renewed():
                return found
        self.refill()
        return self.result(keep)

    def finite(self, shape: tuple[int, ...], scenario_axis: int = 0) -> Floats:
        """The result, which must have this shape."""
        array = self.array(self.result(), shape)
        self.require_finite(array.swapaxes(0, scenario_axis))
        return array.astype(np.float64, copy=False)

    def by_policy(self, shape: tuple[int, ...]) -> Floats:
        """The result as (policies, *shape). The model may leave the first axis out."""
        values = self.array(self.result(), shape, by_policy=True)
        values = np.ascontiguousarray(values, dtype=np.float64).reshape(-1, *shape)
        if not _all_finite(values.reshape(-1)):
            self.require_finite(values.reshape(len(values), len(self.scenarios), -1).swapaxes(0, 1))
        return values

    def of_items(self, items: Items, shape: tuple[int, ...], *, by_line: bool) -> Floats:
        """The result as (lines, *shape), or as own funds (1, *shape)."""
        values: Floats = self.result(lambda found: items.values(found, shape, by_line=by_line))
        if not _all_finite(values.reshape(-1)):
            self.refill()
            label = self.result(lambda found: items.not_finite(found, shape))
            self.require_finite(values.reshape(len(values), len(self.scenarios), -1).swapaxes(0, 1), label)
        return values

    def array(self, found: Any, shape: tuple[int, ...], label: str = "", *, by_policy: bool = False) -> NDArray[Any]:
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
        raise self.fault(problem)

    def require_finite(self, array: NDArray[Any], label: str = "") -> None:
        """Its first axis is the scenario."""
        finite = np.isfinite(array)
        if not finite.all():
            first = np.unravel_index(np.argmin(finite), array.shape)
            value = "NaN" if np.isnan(array[first]) else f"an infinite value ({array[first]})"
            raise self.fault(f"returned {value}{label}", int(first[0]))

    def fault(self, problem: str, row: int | None = None) -> ModelError:
        with self.host.turn():
            lines = returned_at(lambda: self._again(_ALL if row is None else slice(row, row + 1)), self.host.files)
        return ModelError(f"{self._where(row)} {problem}{lines}")

    def _again(self, rows: slice) -> Any:
        self.refill()
        with self.host.turn():
            return self.on_rows(rows)

    def _where(self, row: int | None) -> str:
        noun = "path set" if self.method in ("today", "output", "projection") else "scenario"
        called = f"{self.model}.{self.written_as}() for {noun}"
        if row is None:
            return f"{called}s {self.scenarios[0]} to {self.scenarios[-1]}"
        shown = ", ".join(f"{name} = {entry[row]:.6g}" for name, entry in list(self.shown.items())[:8])
        return f"{called} {self.scenarios[row]}" + (f" ({shown})" if shown else "")
