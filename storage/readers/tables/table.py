"""Named columns, read as numbers, labels or codes. Each mistake is noted with its file, row and column."""

import functools
import math
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.readers.tables.grid import CellGrid, Texts, column_letters
from scrflow.storage.readers.tables.numbers import decimal_mark, parse_numbers, reads_either_way
from scrflow.storage.readers.tables.problems import Problems, listed, quoted
from scrflow.storage.readers.tables.wording import alike, folded, stated_scale
from scrflow.storage.readers.text import UNDECODED
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.errors import InputError

_ENCODING_ADVICE = (
    'The file does not say its code page, and this is only a guess. Save it as UTF-8, or name it as { file = "...", '
    'encoding = "cp1252" }, which is for Western Europe; "cp1250" is for Central Europe.'
)
_TOTALS = ("total", "grandtotal", "sum", "gesamt")
_LONGEST_FOOTER = 30
_HIGHEST_FORMATTED = 2.0  # no rate, chance or discount factor is above 200%
_USUAL_DECIMAL = {",": ".", ";": ","}


def _code(text: str) -> str:
    """Punctuation matters in a code that has digits: 1.1 is not 11, and -1 is not 1."""
    if re.search(r"\d", text):
        return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", text.strip().casefold())
    return folded(text) or text


@dataclass(frozen=True, eq=False)
class Table:
    """A file's records under their headings, as `find_table` makes it from a `CellGrid`. Every reader starts from one.

    The cells are still text. A column is given by its position in the file, from 0, which `find` or `require` looks
    up; a row by its position among the records. `numbers`, `labels` and `codes` read a column, and note each wrong
    cell in `Problems`, with its row in the file, so that the user sees all mistakes together.
    """

    headings: tuple[str, ...]
    body: CellGrid
    """The rows of data."""
    preamble: CellGrid
    """The rows above the headings."""
    upper_rows: int = 0
    """How many of the preamble's last rows are headings too."""
    notes: tuple[str, ...] = ()
    """What was left out, for the user to check."""
    filters: frozenset[int] = frozenset()
    """The columns by which `where` chose the rows. They are no data."""

    def __len__(self) -> int:
        return len(self.body.rows)

    @property
    def name(self) -> str:
        return self.body.name

    @functools.cached_property
    def tiers(self) -> list[tuple[str, ...]]:
        """Each column's headings, from the top. A merged heading is saved in its first cell only."""
        above = self.preamble.cells[len(self.preamble.rows) - self.upper_rows :].tolist()
        for cells in above:
            # Above the first column stands a title, unless the row heads blocks that each start with that column.
            in_blocks = any(cells[i] and self.headings[i] == self.headings[0] != "" for i in range(1, len(cells)))
            for i in range(1 if in_blocks else 2, len(cells)):
                cells[i] = cells[i] or cells[i - 1]
        columns = zip(*above, self.headings, strict=True)
        return [tuple(dict.fromkeys(filter(None, parts))) if parts[-1] else () for parts in columns]

    @functools.cached_property
    def names(self) -> list[str]:
        return [" / ".join(tiers) for tiers in self.tiers]

    @property
    def titles(self) -> list[str]:
        """The rows above all headings."""
        rows = self.preamble.cells[: len(self.preamble.rows) - self.upper_rows].tolist()
        return [" ".join(filter(None, row)) for row in rows]

    def noting(self, note: str) -> "Table":
        return replace(self, notes=(*self.notes, f"{self.name}: {note}"))

    def take(self, rows: slice | NDArray[Any]) -> "Table":
        return replace(self, body=self.body.take(rows))

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the file has."""
        for name in names:
            found = [i for i, heading in enumerate(self.headings) if heading and alike(heading, name)]
            if len(found) > 1:
                found = [i for i in found if self.headings[i] == name] or found
            if len(found) > 1:
                letters = " and ".join(map(column_letters, found[:5]))
                raise InputError(f"{self.name}: columns {letters} have the same name, {quoted(name)}. Rename one.")
            if found:
                return found[0]
        return None

    def require(self, *names: str) -> int:
        column = self.find(*names)
        if column is None:
            raise InputError(f"{self.name} has no column {quoted(names[0])}. {self.choices()}")
        return column

    def encoding_advice(self) -> str:
        unsure = not self.body.encoding_known and not "".join(self.headings).isascii()
        return f" The file is not UTF-8. {_ENCODING_ADVICE}" if unsure else ""

    def choices(self) -> str:
        return f"Its columns are {listed(filter(None, self.headings))}.{self.encoding_advice()}"

    def label(self, column: int) -> str:
        """For a message: the column's heading, or else its letter."""
        return quoted(self.headings[column]) if self.headings[column] else column_letters(column)

    def about(self, column: int) -> str:
        """The start of a message on a whole column."""
        return f"{self.name}, column {quoted(self.names[column])}"

    def place(self, row: int, column: int) -> str:
        return f"{self.name}, row {self.body.rows[row]}, column {self.label(column)}"

    def scale_in_heading(self, column: int) -> int | None:
        """100 for per cent, and so on. The lowest heading that states a unit decides."""
        return next(filter(None, map(stated_scale, reversed(self.tiers[column]))), None)

    def text(self, column: int) -> Texts:
        return self.body.cells[:, column]

    def is_scaled(self, column: int) -> NDArray[np.bool_]:
        """The cells with a unit of their own, as a sign or a format. `numbers` has applied it, and nothing else may."""
        signed = np.array(["%" in cell or "‰" in cell for cell in self.text(column).tolist()], dtype=bool)
        if self.body.is_number is None:
            return signed
        formatted = np.isin(self.body.rows, self.body.percent_rows(column) or []) & self.body.is_number[:, column]
        return np.asarray(signed | formatted)

    def fractions(self, column: int, values: Floats, scale: int) -> Floats:
        """The column's `values` divided by the `scale` of their unit, as 100 is per cent's, unless `is_scaled`."""
        if scale != 1 and self.body.is_number is not None and self.body.percent_rows(column) is None:
            unclear = self.body.is_number[:, column] & (values != 0) & (np.abs(values) <= _HIGHEST_FORMATTED)
            if unclear.any():
                raise InputError(
                    f"{self.place(int(unclear.argmax()), column)}: {values[unclear][0]:g} is to be divided by {scale}, "
                    "unless the cell is formatted as per cent. The formats of this workbook cannot be read, as those "
                    "of .xlsb never can. Save it as an ordinary Excel workbook (.xlsx)."
                )
        return np.where(self.is_scaled(column), values, values / scale)

    def with_text(self, column: int, texts: list[str]) -> "Table":
        cells = self.body.cells.copy()
        cells[:, column] = texts
        return replace(self, body=replace(self.body, cells=cells))

    def reject(
        self, wrong: NDArray[np.bool_], column: int, problems: Problems, expected: str, advice: str = ""
    ) -> None:
        def describe(row: int) -> str:
            cell = self.body.cells[row, column]
            found = (
                quoted(cell) if cell else "an empty cell" + (" or an error" if self.body.is_number is not None else "")
            )
            note = self.footer_advice(row) or advice
            return f"{self.place(row, column)}: expected {expected}, found {found}" + (f". {note}" if note else "")

        problems.add_rows(wrong, describe)

    def refuse(self, wrong: NDArray[np.bool_], column: int, expected: str, advice: str = "") -> None:
        """As `reject`, where reading cannot go on."""
        self.reject(wrong, column, problems := Problems(), expected, advice)
        problems.raise_any()

    def footer_advice(self, row: int) -> str:
        """Nothing unless the row is in a run at the end whose rows are emptier than the first, or say "total"."""
        if row < len(self) - _LONGEST_FOOTER:
            return ""
        usual, end = np.count_nonzero(self.body.cells[0] != ""), len(self)
        while end > max(len(self) - _LONGEST_FOOTER, 1):
            filled = [cell for cell in self.body.cells[end - 1].tolist() if cell]
            if filled and 2 * len(filled) > usual and not folded(filled[0]).startswith(_TOTALS):
                break
            end -= 1
        return f"If the data end above this row, set `last_row` to {self.body.rows[end - 1]}." if row >= end else ""

    def numbers(
        self,
        column: int,
        problems: Problems,
        low: float = -math.inf,
        high: float = math.inf,
        *,
        needed: NDArray[np.bool_] | bool = True,
    ) -> Floats:
        """NaN where a cell is wrong, which is a problem only in the rows where it is `needed`."""
        cells = self.text(column)
        native = np.zeros(len(self), dtype=bool) if self.body.is_number is None else self.body.is_number[:, column]
        texts = cells[~native].tolist()
        decimal = self.body.decimal or decimal_mark(texts) or self._decimal_elsewhere(texts)
        values = np.empty(len(self))
        values[native] = cells[native].astype(np.float64)
        values[~native] = parse_numbers(texts, decimal or ".")
        unclear = np.zeros(len(self), dtype=bool)
        if decimal is None:
            unclear[~native] = [("." in text or "," in text) and reads_either_way(text) for text in texts]
            advice = 'The mark could be for decimals or for thousands. Set `decimal` to "." or ",".'
            self.reject(unclear & needed, column, problems, "a number that reads only one way", advice)
            values[unclear] = np.nan
        wrong = ~((values >= low) & (values <= high))
        expected = "a number" if low == -math.inf else f"a number of at least {low:g}"
        if high < math.inf:
            expected = f"at most {high:g}" if low == -math.inf else f"{low:g} to {high:g}"
        other = "," if decimal == "." else "."
        mixed = np.isnan(values) & ~unclear & needed
        mixed[mixed] = ~np.isnan(parse_numbers(cells[mixed].tolist(), other))
        advice = "Use one decimal mark throughout, and see that `decimal` names it."
        self.reject(mixed, column, problems, f'a number with the decimal mark "{decimal}"', advice)
        self.reject(wrong & ~unclear & ~mixed & needed, column, problems, expected)
        values[wrong] = np.nan
        return values

    def _decimal_elsewhere(self, texts: list[str]) -> str | None:
        """Other columns may be codes such as 1.2, so they count only if the separator does not speak against them."""
        joined = "".join(texts)
        if "." not in joined and "," not in joined:
            return "."
        sample = self.body.take(slice(1000))
        written = sample.cells.ravel() if sample.is_number is None else sample.cells[~sample.is_number]
        found, usual = decimal_mark(written.tolist()), _USUAL_DECIMAL.get(self.body.separator or "")
        if found is None:
            return "." if usual == "." and "," not in joined else None
        return found if usual in (None, found) else None

    def distinct(self, column: int) -> tuple[list[str], Integers]:
        """The different cells in order of appearance, and each row's position among them."""
        positions: dict[str, int] = {}
        index = [positions.setdefault(cell, len(positions)) for cell in self.text(column).tolist()]
        return list(positions), np.array(index, dtype=np.int64)

    def labels(self, column: int, problems: Problems) -> tuple[list[str], Integers]:
        """As `distinct`, for text that is shown to the user again, and so must be there and be decoded rightly."""
        names, index = self.distinct(column)
        self.reject(self.text(column) == "", column, problems, "a value")
        if not ((joined := "".join(names)).isascii() and joined.isprintable()):
            unsure = [UNDECODED in name or not (self.body.encoding_known or name.isascii()) for name in names]
            self.reject(np.array(unsure)[index], column, problems, "text in a known encoding", _ENCODING_ADVICE)
            merged: dict[str, int] = {}
            same = [merged.setdefault(unicodedata.normalize("NFC", " ".join(n.split())), len(merged)) for n in names]
            return list(merged), np.array(same, dtype=np.int64)[index]
        return names, index

    def codes(
        self, column: int, problems: Problems, meanings: Mapping[str, int], expected: Collection[str], advice: str = ""
    ) -> Integers:
        """What each cell means, whatever its case and spacing; -1 where it is unknown. Later spellings win."""
        names, index = self.distinct(column)
        loosely = {_code(spelling): meaning for spelling, meaning in meanings.items()}
        found = np.array([meanings.get(name, loosely.get(_code(name), -1)) for name in names], dtype=np.int64)[index]
        if not self.body.encoding_known and not "".join(names).isascii():
            advice = f"{advice} The file is not UTF-8. {_ENCODING_ADVICE}".strip()
        self.reject(found < 0, column, problems, f"one of {listed(expected)}", advice)
        return found
