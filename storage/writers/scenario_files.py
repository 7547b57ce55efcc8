"""Writes economic scenarios as text, a piece at a time, so that a file of any size takes little memory."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scrflow.tasks.actuarial.scenarios.economy import Economy, MarketStress, ScenarioTable, SpotShift
from scrflow.tasks.actuarial.scenarios.layout import ScenarioLayout, ScenarioVariable, require_plain_text
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

# Marks in a simulation's template. No name holds them, since names are printable. A full stop in a name waits as
# `_STOP` until the numbers have their decimal mark.
_ID, _NUMBER, _STOP = "\1", "\2", "\3"
_SAMPLE_NUMBERS = 20_000


@dataclass(frozen=True, eq=False)
class ScenarioWriter:
    """A file is the `header`, and then the `lines` of each piece, in UTF-8. The layout has passed `check_against`."""

    layout: ScenarioLayout
    economy: Economy

    def header(self) -> bytes:
        return (self._cells(self.layout.headings(self.economy)) + self._line_end).encode()

    def lines(self, table: ScenarioTable, ids: Sequence[str], first: int) -> bytes:
        """Of a table (time, simulation). `first` is the number in the file of its first simulation, counted from 1."""
        require_plain_text("A simulation's id", *ids)
        texts = []
        for number, (name, values) in enumerate(zip(ids, self._values(table, ids), strict=True), first):
            template = self._template.replace(_NUMBER.encode(), b"%d" % number)
            template = template.replace(_ID.encode(), self._literal([name]).encode())
            texts.append(template % tuple(values.tolist()))
        return b"".join(texts).translate(bytes.maketrans(f".{_STOP}".encode(), f"{self.layout.decimal}.".encode()))

    def size(self, simulations: int, id_length: int) -> int:
        """Of a whole file, in bytes. It is a little high if indices start at 1, which takes fewer digits."""
        id_bytes = self._template.count(_ID.encode()) * id_length * simulations
        digits = sum(simulations - 10**power + 1 for power in range(len(str(simulations))))
        number_bytes = self._template.count(_NUMBER.encode()) * digits
        return len(self.header()) + round(simulations * self._simulation_bytes) + id_bytes + number_bytes

    @cached_property
    def _variables(self) -> list[ScenarioVariable]:
        return self.layout.written(self.economy.volatilities)

    @property
    def _separator(self) -> str:
        return "\t" if self.layout.separator == "tab" else self.layout.separator

    @property
    def _line_end(self) -> str:
        return "\r\n" if self.layout.line_end == "crlf" else "\n"

    def _cells(self, texts: Iterable[str]) -> str:
        csv.writer(row := io.StringIO(), delimiter=self._separator, lineterminator="").writerow(texts)
        return row.getvalue()

    def _literal(self, texts: Iterable[str]) -> str:
        """Cells that pass through a template unchanged."""
        return self._cells(texts).replace("%", "%%").replace(".", _STOP)

    @cached_property
    def _template(self) -> bytes:
        """Of one simulation's rows, for the operator %."""
        times, names = self.layout.time_labels(self.economy), [variable.name for variable in self._variables]
        labels, across = ([(time,) for time in times], len(names)) if self.layout.is_long else (names, len(times))
        numbers = f"{self._separator}%.{self.layout.digits}g" * across + self._line_end
        marks, columns, rows = {"id": _ID, "simulation": _NUMBER}, self.layout.key_columns, []
        for label in labels:
            parts, keys = iter(label), []
            for column in columns:
                if column.holds is None:
                    keys.append(column.text or "")
                elif column.holds in marks:
                    keys.append(marks[column.holds])
                else:
                    keys.append(label[0] if column.holds == "time" else next(parts))
            rows.append(self._literal(keys) + numbers)
        return "".join(rows).encode()

    def _values(self, table: ScenarioTable, ids: Sequence[str]) -> Floats:
        """(simulation, number), in the order of the template."""
        with np.errstate(all="ignore"):
            values = np.stack([variable.values(table) for variable in self._variables])
        if not np.isfinite(values).all():
            variable, step, simulation = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f'model.economy: "{", ".join(self._variables[variable].name)}" is not a finite number at time '
                f"{table.times[step]:g} of simulation {ids[simulation]}. Lower the volatilities, narrow the drivers' "
                "ranges, or shorten the `years` or the `terms`."
            )
        in_order = values.transpose(2, 1, 0) if self.layout.is_long else values.transpose(2, 0, 1)
        return in_order.reshape(values.shape[2], values.shape[0] * values.shape[1])

    @cached_property
    def _simulation_bytes(self) -> float:
        """The mean, less ids and numbers, of a sample. A stress leaves no round values, so the sample has one too."""
        count = max(1, _SAMPLE_NUMBERS // (len(self.economy.times) * max(len(self._variables), self.economy.factors)))
        random = np.random.default_rng(0)
        shift = SpotShift(np.ones(1), np.ones(1), random.normal(0, 1e-3, count))
        stress = MarketStress([shift], {fund: random.lognormal(0, 0.1, count) for fund in self.economy.volatilities})
        table = self.economy.under(stress).table(random.standard_normal((self.economy.dimension, count)))
        template = self._template.translate(None, (_ID + _NUMBER).encode())
        return sum(len(template % tuple(row)) for row in self._values(table, ["1"] * count).tolist()) / count
