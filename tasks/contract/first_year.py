"""The first year of a model that ages, as the parts of a one-year model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.contract.ageing_parts import CASH_FLOW, DISCOUNT, Parts, has_parameter, read_start, read_years
from scrflow.tasks.contract.items import Items
from scrflow.tasks.errors import ModelError


class FirstYear:
    """With V the value, the loss is V(0) - discount (V(1) + cash_flow), and the value at the horizon is V(1).

    With `items` the loss must be the fall in own funds. So there each item is discounted, and the year's cash flow is
    an item of its own.

    The methods run within a turn, and `Model` checks what they return.
    """

    def __init__(self, name: str, own: Parts, implementation: Callable[[], Any], items: Items | None) -> None:
        self._own, self._implementation, self._items = own, implementation, items
        self.years, self.start = read_years(name, own("years")), read_start(name, own("start"))
        self.stands_in_for = {part for part in ("outer", "today") if own(part) is None}
        self._has_cash_item = items is not None and CASH_FLOW in self.start
        self.items = items
        """The model's own, and the cash flow."""
        if items is not None and self._has_cash_item:
            if CASH_FLOW in items.weights:
                raise ModelError(
                    f"{name}.items names {CASH_FLOW!r}, which is the entry of the state that scrflow adds to the "
                    "balance sheet. Give the item another name."
                )
            self.items = Items.of(name, items.weights | {CASH_FLOW: 1.0}, items.funds)

    def parts(self) -> dict[str, Any]:
        """They take the place of any that the model has under the same name."""
        own = self._own
        parts: dict[str, Any] = {"inner": self._inner}
        if "outer" in self.stands_in_for:
            parts["outer"] = self._outer
        if own("loss") is None and self._items is None:
            parts["loss"] = self._loss
        if own("exact") is not None:
            parts["exact"] = self._exact
        if own("value0") is not None:
            parts["value0"] = self._before_any_cash(own("value0"))
        if "today" in self.stands_in_for:
            parts |= {
                "today": self._today,
                "today_dimension": own("inner_dimension"),
                "today_times": own("inner_times"),
            }
        elif self._has_cash_item:
            parts["today"] = lambda z: self._before_any_cash(self._implementation().today(z))
        return parts

    def _starts(self, *shape: int) -> State:
        return {name: np.full(shape, value) for name, value in self.start.items()}

    def _outer(self, z: Floats) -> Any:
        return self._implementation().step(self._starts(z.shape[1]), z, 0, pricing=False)

    def _loss(self, state: State, value: Floats, value0: float) -> Any:
        discount, cash_flow = self._discount_and_cash_flow(state)
        return value0 - discount * (value + cash_flow)

    def _discount_and_cash_flow(self, state: State) -> tuple[Any, Any]:
        """Copies, since the model may change the state in place."""
        discount = state[DISCOUNT].copy() if DISCOUNT in self.start else 1.0
        return discount, state[CASH_FLOW].copy() if CASH_FLOW in self.start else 0.0

    def _inner(self, state: State, z: Floats) -> Any:
        if self.years == 1:  # nothing is left, but today's value shows what policies or items there are
            return self._at_horizon(state, lambda: _zeros_like(self._at_start(z)))
        return self._at_horizon(state, lambda: self._implementation().inner(state, z, 1))

    def _exact(self, state: State) -> Any:
        exact = self._implementation().exact
        return self._at_horizon(state, lambda: exact(state, year=1) if has_parameter(exact, "year") else exact(state))

    def _at_horizon(self, state: State, value: Callable[[], Any]) -> Any:
        if self._items is None:
            return value()
        (discount, cash_flow), found = self._discount_and_cash_flow(state), value()
        if not isinstance(found, Mapping):
            return found
        items = {item: _discounted(entry, discount) for item, entry in found.items()}
        return items | {CASH_FLOW: discount * cash_flow} if self._has_cash_item else items

    def _at_start(self, z: Floats) -> Any:
        return self._implementation().inner(self._starts(z.shape[1], 1), z, 0)

    def _today(self, z: Floats) -> Any:
        """z (inner_dimension, n, k), unlike that of a model's own `today`."""
        return self._before_any_cash(self._at_start(z))

    def _before_any_cash(self, found: Any) -> Any:
        return {**found, CASH_FLOW: 0.0} if self._has_cash_item and isinstance(found, Mapping) else found


def _zeros_like(found: Any) -> Any:
    if isinstance(found, Mapping):
        return {item: _zeros_like(entry) for item, entry in found.items()}
    return [_zeros_like(entry) for entry in found] if isinstance(found, list | tuple) else np.zeros_like(found)


def _discounted(entry: Any, discount: Any) -> Any:
    """An entry of the wrong kind or shape is left as it is, for `Items` to name its fault."""
    if isinstance(entry, list | tuple):
        return [_discounted(fund, discount) for fund in entry]
    is_lacking_an_axis = 0 < np.ndim(entry) < np.ndim(discount)
    try:
        return entry if is_lacking_an_axis else entry * discount
    except (TypeError, ValueError):
        return entry
