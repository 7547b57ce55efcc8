"""The contract of a model that ages: its state today, a year's step, and its value at the end of any year."""

import operator
from functools import cached_property
from typing import Any

import numpy as np

from scrflow.tasks.arrays import Floats, count_of
from scrflow.tasks.contract.ageing_parts import CASH_FLOW, DISCOUNT, Entries, read_start, read_years, stepped
from scrflow.tasks.contract.call import copied
from scrflow.tasks.contract.model import Model
from scrflow.tasks.errors import ModelError

__all__ = ["CASH_FLOW", "DISCOUNT", "Ageing", "Entries", "cash_flow_of", "discount_of"]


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
        return read_years(self.name, self.model.part("years"))

    @cached_property
    def start(self) -> dict[str, float]:
        return read_start(self.name, self.model.part("start"))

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
        return stepped(call, state, year, pricing=pricing)

    def inner(self, state: Entries, z: Floats, year: int) -> Floats:
        """state {name: (n,)}, z (inner_dimension, n, k) -> (n, k): paths of the whole value at `year`."""
        model, shape = self.model, z.shape[1:]
        if year >= self.years:
            return np.zeros(shape)
        columns = {name: entry[:, None] for name, entry in state.items()}

        def on_rows(rows: slice) -> Any:
            own = z[:, rows]
            return model.implementation.inner(copied(columns, rows), own.copy() if model.host.is_users else own, year)

        call = model.call("inner", on_rows, range(shape[0]), {"year": np.broadcast_to(year, shape[0]), **state})
        values = call.of_items(model.own_items, shape, by_line=False) if model.own_items else call.by_policy(shape)
        return values[0] if len(values) == 1 else np.asarray(values.sum(axis=0))
