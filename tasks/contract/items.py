"""A model that returns the items of a balance sheet, each with a weight in own funds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.compiled.jit import kernel
from scrflow.tasks.errors import ModelError
from scrflow.tasks.items import LINE_LIMIT, Line

_EXAMPLE = '{"assets": 1, "best_estimate": -1}'


class ItemsError(Exception):
    """What is wrong with a result, in words that follow the name of the call."""


@kernel
def _add_weighted(values: Floats, weight: float, out: Floats) -> None:
    """Add each row of `values` (fund, path) to `out` (path,). A path's bits do not depend on its neighbours."""
    for row in values:
        for j in range(out.size):
            out[j] += weight * row[j]


def _weights(model: str, items: object) -> dict[str, float]:
    if not isinstance(items, Mapping) or not items:
        raise ModelError(f"{model}.items must give each item's weight in own funds, as in {_EXAMPLE}; found {items!r}.")
    for item, weight in items.items():
        is_weight = isinstance(weight, Real) and math.isfinite(weight) and weight != 0
        if not (isinstance(item, str) and item.strip() and is_weight):
            raise ModelError(
                f"{model}.items needs names with weights other than 0, as in {_EXAMPLE}; found {item!r}: {weight!r}."
            )
    return {item: float(weight) for item, weight in items.items()}


@dataclass
class Items:
    """Reads what such a model returns: {item: array}, where an array has a first axis of funds or has none.

    Attributes:
        funds: As the model's `policies` names them.
        lines: Item by item, and within an item fund by fund. They are those of its first result.
    """

    weights: dict[str, float]
    funds: tuple[str, ...] | None
    lines: tuple[Line, ...] = field(default=(), init=False)

    @classmethod
    def of(cls, model: str, items: object, funds: tuple[str, ...] | None) -> "Items":
        found = cls(_weights(model, items), funds)
        if found.most_lines > LINE_LIMIT:
            raise ModelError(
                f"{model} has {len(found.weights):,} items in {len(funds or [None]):,} funds, and the limit is "
                f"{LINE_LIMIT:,} of both together. Return sums over fewer funds."
            )
        return found

    @property
    def most_lines(self) -> int:
        """Known before any call."""
        return len(self.weights) * len(self.funds or [None])

    def _require_all(self, found: object) -> Mapping[str, Any]:
        names = ", ".join(map(repr, self.weights))
        if not isinstance(found, Mapping):
            raise ItemsError(f"returned {type(found).__name__}, not a dictionary with the model's `items`: {names}")
        if missing := [item for item in self.weights if item not in found]:
            returned = ", ".join(map(repr, found)) or "nothing"
            raise ItemsError(f"did not return the item {missing[0]!r}, which `items` names. It returned {returned}")
        if others := [item for item in found if item not in self.weights]:
            raise ItemsError(f"returned {others[0]!r}, which has no weight in `items`. Give it one, or leave it out")
        return found

    def _by_fund(self, item: str, entry: Any, shape: tuple[int, ...]) -> tuple[Floats, tuple[str | None, ...]]:
        """(fund, path), with the funds. An item that is the same on all paths may have an axis of length 1."""
        if self.funds and isinstance(entry, list | tuple) and entry:
            entry = np.concatenate([self._by_fund(item, own, shape)[0] for own in entry]).reshape(-1, *shape)
        try:
            array = np.asarray(entry.filled(np.nan) if hasattr(entry, "filled") else entry)
        except (ValueError, TypeError):
            raise ItemsError(f"returned funds of different shapes as {item!r}") from None
        if array.dtype.kind not in "biuf":
            raise ItemsError(f"returned {type(entry).__name__} as {item!r}, not an array of real numbers")
        has_funds = array.ndim == len(shape) + 1
        own = array.shape[1:] if has_funds else array.shape or shape
        if len(own) != len(shape) or any(n not in (1, wanted) for n, wanted in zip(own, shape, strict=True)):
            by_fund = f" or (funds, {', '.join(map(str, shape))})" if shape else " or (funds,)"
            raise ItemsError(f"returned shape {array.shape} as {item!r}, not {shape}{by_fund}")
        funds: tuple[str | None, ...] = (None,)
        if has_funds:
            funds = self.funds or tuple(map(str, range(len(array))))
            if len(funds) != len(array) or not funds:
                raise ItemsError(f"returned {len(array)} funds as {item!r}, but `policies` names {len(funds)}")
        whole = np.broadcast_to(array, (len(funds), *shape))
        return np.ascontiguousarray(whole, np.float64).reshape(len(funds), -1), funds

    def _read(self, found: object, shape: tuple[int, ...]) -> list[tuple[Floats, float]]:
        """Each item's (fund, path), with its weight."""
        entries = self._require_all(found)
        read = {item: self._by_fund(item, entries[item], shape) for item in self.weights}
        lines = tuple(Line(item, fund, weight) for item, weight in self.weights.items() for fund in read[item][1])
        if len(lines) > LINE_LIMIT:
            raise ItemsError(f"returned {len(lines):,} items times funds, and the limit is {LINE_LIMIT:,}")
        self.lines = self.lines or lines
        if lines != self.lines:
            item = min(set(lines) ^ set(self.lines), key=repr).item
            raise ItemsError(f"returned {item!r} with other funds than the model gave it elsewhere")
        return [(read[item][0], weight) for item, weight in self.weights.items()]

    def values(self, found: object, shape: tuple[int, ...], *, by_line: bool) -> Floats:
        """A new array (line, *shape) of weighted values, or else (1, *shape) of own funds."""
        parts = self._read(found, shape)
        out = np.empty((len(self.lines), math.prod(shape))) if by_line else np.zeros((1, math.prod(shape)))
        first = 0
        for values, weight in parts:
            if by_line:
                np.multiply(values, weight, out=out[first : first + len(values)])
                first += len(values)
            else:
                _add_weighted(values, weight, out[0])
        return out.reshape(-1, *shape)

    def not_finite(self, found: object, shape: tuple[int, ...]) -> str:
        """Words that name the first line with a NaN or an infinity, if any has one."""
        is_sound = np.isfinite(self.values(found, shape, by_line=True)).reshape(len(self.lines), -1).all(axis=1)
        line = self.lines[int(np.argmin(is_sound))]
        fund = "" if line.fund is None else f" of fund {line.fund!r}"
        return "" if is_sound.all() else f" as {line.item!r}{fund}"
