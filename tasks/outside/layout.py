"""How the software lays out a scenario's value: in columns of items, and in rows of funds and of simulations."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from scrflow.tasks.items import Line
from scrflow.tasks.outside.software import Software

_WHOLE_NUMBER = re.compile(r"\+?0*(\d+?)(?:[.,]0+)?")


def label_key(label: str) -> str:
    """Equal for spellings of one fund or simulation: "With Profits" and "WITHPROFITS", or 1, 01 and 1.0."""
    text = "".join(unicodedata.normalize("NFKC", label).casefold().split())
    return whole[1] if (whole := _WHOLE_NUMBER.fullmatch(text)) else text


def in_order(labels: Iterable[str]) -> tuple[str, ...]:
    """Each once, in its first spelling. "Fund 2" comes before "Fund 10"."""
    spellings: dict[str, str] = {}
    for label in labels:
        spellings.setdefault(label_key(label), label)
    keys = sorted(spellings, key=lambda key: (re.sub(r"\d+", lambda number: number[0].zfill(20), key), key))
    return tuple(spellings[key] for key in keys)


@dataclass(frozen=True)
class Breakdown:
    """The rows that every id has, as far as only the answers can tell. More answers can only add to it."""

    funds: tuple[str, ...] = ()
    """As `in_order` gives them."""
    simulations: int = 0
    """Of software that values in full. Any other has as many as a row has paths, and 0 here."""

    def __bool__(self) -> bool:
        return bool(self.funds or self.simulations)

    def joined(self, other: "Breakdown") -> "Breakdown":
        if other == self:
            return self
        return Breakdown(in_order([*self.funds, *other.funds]), max(self.simulations, other.simulations))

    def is_all_of(self, whole: "Breakdown") -> bool:
        """`whole` has been joined with it."""
        return (len(self.funds), self.simulations) == (len(whole.funds), whole.simulations)

    def lacks(self, whole: "Breakdown") -> list[str]:
        """The funds of `whole` that it has not."""
        own = set(map(label_key, self.funds))
        return [fund for fund in whole.funds if label_key(fund) not in own]


@dataclass(frozen=True)
class AnswerLayout:
    """The keys of model `external` that have these names."""

    items: Mapping[str, float] | None = None
    by: str | None = None
    simulation: str | None = None
    deterministic: bool = False

    @classmethod
    def of(cls, software: Software) -> "AnswerLayout":
        return cls(software.items, software.by, software.simulation, software.deterministic)

    @property
    def weights(self) -> Mapping[str, float]:
        return self.items or {"value": 1.0}

    @property
    def label_columns(self) -> dict[str, str]:
        """By key: the headings of the columns that tell an id's rows apart."""
        return {key: heading for key, heading in (("by", self.by), ("simulation", self.simulation)) if heading}

    @property
    def headings(self) -> list[str]:
        """Of an answer, after `id`."""
        return [*self.label_columns.values(), *self.weights]

    def lines(self, breakdown: Breakdown) -> tuple[Line, ...]:
        """Item by item, and within an item fund by fund."""
        funds = breakdown.funds if self.by else (None,)
        return tuple(Line(item, fund, weight) for item, weight in self.weights.items() for fund in funds)

    def column_count(self, breakdown: Breakdown) -> int:
        """Of an answered row: its value, and then each of the `lines` without its weight, if there are several."""
        lines = len(self.weights) * (len(breakdown.funds) if self.by else 1)
        return 1 + lines if lines > 1 else 1
