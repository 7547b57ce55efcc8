"""The contract of a model that ages: its state today, a year's step, and its value at the end of any year."""

import math
import operator
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from scrflow.tasks.arrays import Floats, count_of
from scrflow.tasks.contract.call import copied
from scrflow.tasks.contract.model import Model
from scrflow.tasks.errors import ModelError
from scrflow.tasks.stage import EXTRA

DISCOUNT, CASH_FLOW = "discount", "cash_flow"
YEAR_LIMIT, ENTRY_LIMIT = 150, 100

Entries: TypeAlias = dict[str, Floats]
"""A state, with each entry (n,)."""


def discount_of(state: Entries) -> Floats:
    """The factor from the state's date to today."""
    return state[DISCOUNT] if DISCOUNT in state else np.ones(count_of(state))


def cash_flow_of(state: Entries) -> Floats:
    """What shareholders got at the end of the year just past."""
    return state[CASH_FLOW] if CASH_FLOW in state else np.zeros(count_of(state))


class Ageing:
    """Calls a model's `step` and its `inner` by year, and checks what they return.

    A built-in model whose own `inner` is that of one year has these parts in its `ageing`.
    """

    def __init__(self, model: Model) -> None:
        other = None if model.host.is_users else model.part("ageing")
        self.model = model if other is None else Model(other, model.host)
        self.name = model.name

    @cached_property
    def years(self) -> int:
        """The run-off."""
        found = self.model.part("years")
        if isinstance(found, bool) or not isinstance(found, int | np.integer) or not 1 <= found <= YEAR_LIMIT:
            raise ModelError(
                f"{self.name}.years must be the length of the run-off, a whole number from 1 to {YEAR_LIMIT}; "
                f"found {found!r}."
            )
        return operator.index(found)

    @cached_property
    def start(self) -> dict[str, float]:
        found = self.model.part("start")
        is_sound = isinstance(found, Mapping) and all(
            isinstance(name, str) and name and not name.startswith(EXTRA) and isinstance(x, Real) and math.isfinite(x)
            for name, x in found.items()
        )
        if not is_sound or not 1 <= len(found) <= ENTRY_LIMIT:
            raise ModelError(
                f'{self.name}.start must be the state today, as in {{"fund": 100.0}}, with up to {ENTRY_LIMIT} finite '
                f"numbers; found {found!r}."
            )
        if found.get(DISCOUNT, 1) != 1:
            raise ModelError(f"{self.name}.start has a `discount` of {found[DISCOUNT]!r}. Today's is 1.")
        return {name: float(value) for name, value in found.items()}

    @cached_property
    def dimension(self) -> int:
        """The normals of a step."""
        return self.model.dimension("outer")

    @cached_property
    def inner_dimension(self) -> int:
        return self.model.dimension("inner")

    @cached_property
    def unhedgeable(self) -> list[int]:
        """Rows of a step's normals. There may be none."""
        found = self.model.part("unhedgeable")
        try:
            rows = [] if found is None else [operator.index(row) for row in found]
        except TypeError:
            rows = [-1]
        has_flags = isinstance(found, list | tuple) and any(isinstance(row, bool) for row in found)
        if has_flags or len(set(rows)) < len(rows) or not all(0 <= row < self.dimension for row in rows):
            raise ModelError(
                f"{self.name}.unhedgeable must list distinct rows of the normals of step(), from 0 to "
                f"{self.dimension - 1}; found {found!r}."
            )
        return sorted(rows)

    @cached_property
    def valued(self) -> tuple[str, ...]:
        """The entries on which later cash flows depend: those that the model lists in `valued`, or else all."""
        listed = self.model.names("valued") or tuple(self.start)
        if unknown := [name for name in listed if name not in self.start]:
            raise ModelError(f"{self.name}.valued lists {unknown[0]!r}, which `start` lacks.")
        return listed

    def starts(self, count: int) -> Entries:
        return {name: np.full(count, value) for name, value in self.start.items()}

    def step(self, state: Entries, z: Floats, year: int, *, pricing: bool = False) -> Entries:
        """From a state at `year` and z (dimension, n), the state a year later."""
        model, count = self.model, z.shape[1]

        def on_rows(rows: slice) -> Any:
            return model.implementation.step(copied(state, rows), z[:, rows].copy(), year, pricing=pricing)

        call = model.call("step", on_rows, range(count), {"year": np.broadcast_to(year, count), **state})
        found = call.result()
        if not isinstance(found, Mapping):
            raise call.fault(f"returned {type(found).__name__}, not a dictionary with the entries of `start`")
        if lost := [name for name in state if name not in found]:
            raise call.fault(f"lost the entry {lost[0]!r} of the state in year {year}. Return all that `start` has")
        if gained := [name for name in found if name not in state]:
            raise call.fault(f"returned {gained[0]!r} in year {year}, which `start` lacks. Give it a value there")
        after = {}
        for name in state:
            entry = np.full(count, found[name]) if isinstance(found[name], Real) else found[name]
            array = call.array(entry, (count,), f" as {name!r}")
            call.require_finite(array, f" as {name!r}")
            after[name] = array.astype(np.float64, copy=False)
        if DISCOUNT in after and after[DISCOUNT].min() <= 0:
            raise call.fault("returned a `discount` that is not above 0", int(after[DISCOUNT].argmin()))
        return after

    def inner(self, state: Entries, z: Floats, year: int) -> Floats:
        """state {name: (n,)}, z (inner_dimension, n, k) -> (n, k): paths of the value at `year`, summed over all parts."""
        model, shape = self.model, z.shape[1:]
        if year >= self.years:
            return np.zeros(shape)
        columns = {name: entry[:, None] for name, entry in state.items()}

        def on_rows(rows: slice) -> Any:
            own = z[:, rows]
            return model.implementation.inner(copied(columns, rows), own.copy() if model.host.is_users else own, year)

        call = model.call("inner", on_rows, range(shape[0]), {"year": np.broadcast_to(year, shape[0]), **state})
        values = call.of_items(model.items, shape, by_line=False) if model.items else call.by_policy(shape)
        return values[0] if len(values) == 1 else np.asarray(values.sum(axis=0))
