"""Stops a run on valued scenarios that look wrong, and names their rows. A file cannot be asked again."""

import json
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from scrflow.storage.readers.samples.ids import id_key
from scrflow.storage.readers.tables.problems import quoted
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.doubts.fitting import FittingCheck
from scrflow.tasks.doubts.signs import Doubt, error_codes, lone_zeros, unmistakable_codes, wild_drivers, wild_scenarios
from scrflow.tasks.doubts.validation import today_doubt, validation_doubts
from scrflow.tasks.errors import InputError

_SHOWN_ROWS, _SHOWN_IDS = 8, 50
_FEWEST_ROWS = 10  # for a fit to judge by
_TODAY = "value0"


@dataclass(frozen=True)
class Column:
    """Numbers as a file holds them, in the order of the sample's scenarios."""

    file: str
    heading: str
    numbers: Floats
    lines: Integers | None = None
    """None if only a store's copy of the numbers is at hand."""
    is_cut: bool = False
    """Whether the file seems to end within this column's last cell."""


@dataclass(frozen=True)
class Origin:
    """Where a sample's numbers were read."""

    names: tuple[str, ...]
    """Of its files, as the job gives them."""
    drivers: list[Column]
    items: list[Column]
    errors: list[Column] = field(default_factory=list)

    @classmethod
    def in_a_store(cls, name: str, sample: Sample) -> "Origin":
        assert sample.values is not None
        drivers = [Column(name, driver, numbers) for driver, numbers in sample.state.items()]
        return cls((name,), drivers, [Column(name, "value", sample.values)])


class _Review:
    """Collects the doubts about a job's files, less those that the job vouches for."""

    def __init__(self, vouched: Collection[str | int] | None) -> None:
        """`vouched` is None if the model has no such key."""
        self._can_vouch = vouched is not None
        self._vouched = {id_key(str(name)) for name in vouched or ()}
        self._lines: list[str] = []
        self._ids: list[str] = []
        self._files: list[str] = []
        self.echo: list[str] = []

    def _open_rows(self, sample: Sample, origin: Origin, rows: Integers) -> Integers:
        if self._vouched.intersection(origin.names):
            return rows[:0]
        return np.compress([id_key(name) not in self._vouched for name in sample.ids[rows].tolist()], rows)

    def _add(
        self, sample: Sample, origin: Origin, column: Column, doubts: Sequence[Doubt], expected: Floats | None = None
    ) -> None:
        named = np.zeros(len(sample), dtype=bool)
        for doubt in doubts:
            new = doubt.rows[~named[doubt.rows]]
            named[new], rows = True, self._open_rows(sample, origin, new)
            if len(rows) < len(new):
                self.echo.append(f"{column.file}: {_values(len(new) - len(rows))} {doubt.reason}, and vouched for.")
            if not len(rows):
                continue
            rows = rows if column.lines is None else rows[np.argsort(column.lines[rows])]
            self._lines.append(f"{column.file}, {column.heading}: {_values(len(rows))} {doubt.reason}.")
            self._lines += [_row(sample, column, row, expected) for row in rows[:_SHOWN_ROWS].tolist()]
            if len(rows) > _SHOWN_ROWS:
                self._lines += [
                    f"  ... {len(rows) - _SHOWN_ROWS:,} more, up to",
                    _row(sample, column, rows[-1], expected),
                ]
            self._ids += sample.ids[rows].tolist()
            self._files.append(origin.names[-1])

    def _columns(self, sample: Sample, origin: Origin, *, is_fitted: bool) -> None:
        """What each column shows by itself, apart from the value."""
        for column in origin.drivers:
            signs = wild_drivers if is_fitted else error_codes
            self._add(sample, origin, column, _cut(column) + signs(column.numbers))
        for column in origin.errors:
            self._add(sample, origin, column, _cut(column) + error_codes(column.numbers))
        for column in origin.items if len(origin.items) > 1 else ():
            self._add(sample, origin, column, _cut(column) + error_codes(column.numbers) + lone_zeros(column.numbers))

    def _value(self, sample: Sample, origin: Origin, doubts: list[Doubt], expected: Floats | None) -> None:
        """A single item is shown as the file has it, and several as their weighted sum."""
        assert sample.values is not None
        first = origin.items[0]
        if len(origin.items) > 1:
            column = Column(first.file, "the weighted sum of model.items", sample.values, first.lines)
            self._add(sample, origin, column, doubts, expected)
            return
        largest = np.abs(first.numbers).argmax()
        weight = sample.values[largest] / first.numbers[largest] if first.numbers[largest] else 1.0
        doubts = _cut(first) + error_codes(first.numbers) + doubts
        self._add(sample, origin, first, doubts, None if expected is None else expected / weight)

    def fitting(self, sample: Sample, origin: Origin) -> FittingCheck | None:
        """The fit by which other values can be judged, if there are rows enough."""
        assert sample.values is not None
        self._columns(sample, origin, is_fitted=True)
        if len(sample) < _FEWEST_ROWS or any(np.abs(column.numbers).max() > 1e20 for column in origin.drivers):
            self._value(sample, origin, [], None)
            return None
        check, lines = FittingCheck(sample.inputs, sample.values), origin.items[0].lines
        orders = [np.arange(len(sample))]
        if lines is not None and (np.diff(lines) < 0).any():
            orders.append(np.argsort(lines))
        self._value(sample, origin, check.doubts(orders), check.expected)
        return check

    def validation(self, sample: Sample, origin: Origin, check: FittingCheck | None) -> None:
        assert sample.values is not None
        self._columns(sample, origin, is_fitted=False)
        if check is None or np.abs(sample.inputs).max() > 1e20:
            self._value(sample, origin, [], None)
            return
        doubts = validation_doubts(check, sample.inputs, sample.values, sample.standard_errors)
        self._value(sample, origin, doubts, check.fit(sample.inputs))

    def today(self, check: FittingCheck, sample: Sample, value0: float, base: Mapping[str, float]) -> None:
        is_known = all(name in base for name in sample.drivers)
        point = np.array([[base[name]] for name in sample.drivers]) if is_known else None
        if _TODAY in self._vouched or (found := today_doubt(check, value0, point)) is None:
            return
        expected, factor = found
        cause = (
            "" if factor is None else " It seems to have the other sign." if factor == -1 else " Are the units alike?"
        )
        raise InputError(
            f"model.value0 is {value0:g}, and the fitting scenarios imply about {expected:.4g} "
            f"{'at the base' if is_known else 'in their middle'}.{cause} It must be today's own funds in the files' "
            "units: with model.items, the weighted sum of the items, so that a liability alone is negative. The whole "
            f'gap counts in the SCR. If it is right, add "{_TODAY}" to model.vouched.'
        )

    def scenarios(self, sample: Sample, file: str, signs: Callable[[str, Floats], list[Doubt]]) -> None:
        for driver, numbers in sample.state.items():
            column = Column(file, f"driver {quoted(driver)}", numbers)
            self._add(sample, Origin((file,), [], []), column, signs(driver, numbers))

    def raise_any(self, remedy: str = "Have these scenarios valued again, and correct the file.") -> None:
        if not self._lines:
            return
        message = "\n".join([*self._lines, f"Nothing was computed, and no row is ever dropped. {remedy}"])
        if not self._can_vouch:
            raise InputError(message)
        ids = list(dict.fromkeys(self._ids))
        names = ids if len(ids) <= _SHOWN_IDS else list(dict.fromkeys(self._files))
        what = "their ids" if len(ids) <= _SHOWN_IDS else "their ids, or the file's name for all of its rows,"
        raise InputError(
            f"{message} If you have checked them and they are right, add {what} to model.vouched:\n"
            f"  vouched = {json.dumps(names, ensure_ascii=False)}"
        )


def review(
    sets: Sequence[tuple[Sample, Origin]],
    value0: float | None,
    base: Mapping[str, float],
    vouched: Collection[str | int],
) -> list[str]:
    """Of the fitting set, then the validation sets. It returns lines on what was vouched for, or raises InputError."""
    found, (fitting, origin) = _Review(vouched), sets[0]
    check = found.fitting(fitting, origin)
    found.raise_any()  # the others are judged by it
    for sample, origin in sets[1:]:
        found.validation(sample, origin, check)
    found.raise_any()
    if check is not None and value0 is not None:
        found.today(check, fitting, value0, base)
    return found.echo


def review_scenarios(
    sample: Sample, file: str, vouched: Collection[str | int] | None, losses: Collection[str]
) -> list[str]:
    """As `review`, of real-world scenarios. `losses` are the drivers that are themselves a loss."""

    def signs(driver: str, numbers: Floats) -> list[Doubt]:
        return unmistakable_codes(numbers, is_loss=driver in losses) if vouched is None else wild_scenarios(numbers)

    found = _Review(vouched)
    found.scenarios(sample, file, signs)
    found.raise_any("Correct the file.")
    return found.echo


def _cut(column: Column) -> list[Doubt]:
    if column.lines is None or not column.is_cut:
        return []
    return [
        Doubt(np.array([column.lines.argmax()]), "shorter than the others, at the very end of a file that may be cut")
    ]


def _values(count: int) -> str:
    return "1 value is" if count == 1 else f"{count:,} values are"


def _row(sample: Sample, column: Column, row: int, expected: Floats | None) -> str:
    line = "" if column.lines is None else f"row {column.lines[row]}, "
    rest = "" if expected is None else f", where about {expected[row]:.4g} was expected"
    return f"  {line}id {quoted(str(sample.ids[row]))}: {column.numbers[row]:.8g}{rest}"
