"""Writes economic scenarios as text, a piece at a time, so that a file of any size takes little memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scrflow.storage.writers.csv_writer import csv_text
from scrflow.tasks.actuarial.scenarios.economy import Economy, ScenarioTable
from scrflow.tasks.actuarial.scenarios.layout import ScenarioLayout


@dataclass(frozen=True, eq=False)
class ScenarioWriter:
    layout: ScenarioLayout
    economy: Economy

    def header(self) -> bytes:
        bonds = [f"zcb_{term:g}" for term in self.layout.terms]
        return csv_text(["id", "time", "deflator", *bonds, *self.economy.volatilities], []).encode()

    def lines(self, table: ScenarioTable, ids: Sequence[str], first: int) -> bytes:
        """Of a table (time, simulation). `first` is the number in the file of its first simulation."""
        columns = [table.discount_factors, *map(table.bond, self.layout.terms), *map(table.index, table.returns)]
        numbers = ",%.10g" * len(columns)
        one = "".join(f"\0,{time:.10g}{numbers}\n" for time in table.times)
        values = np.stack(columns).transpose(2, 1, 0).ravel().tolist()
        return ("".join(one.replace("\0", own) for own in ids) % tuple(values)).encode()

    def size(self, simulations: int, id_length: int) -> int:
        """In bytes, within a few per cent."""
        variables = 1 + len(self.layout.terms) + len(self.economy.volatilities)
        return simulations * len(self.economy.times) * (id_length + 4 + 12 * variables)
