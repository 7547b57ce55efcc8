"""The lines of a balance sheet: each is an item, such as the assets, in one fund."""

from typing import NamedTuple

LINE_LIMIT = 10_000
"""The most items times funds."""


class Line(NamedTuple):
    """A place on the `policy` axis. A value there is times its weight, so that the axis sums to own funds."""

    item: str
    fund: str | None
    """None for an item that belongs to no fund."""
    weight: float
    """Of the item in own funds."""

    @property
    def label(self) -> str:
        return self.item if self.fund is None else f"{self.item} / {self.fund}"
