"""Turns a column of a life table into probabilities of death: what it holds, in which unit, and where it ends."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.readers.life_table_file.headings import (
    meaning_in_titles,
    meaning_of,
    names_adjustment,
    names_other_period,
)
from scrflow.storage.readers.life_table_file.options import SCALES, Function, MortalityFile, Unit
from scrflow.storage.readers.tables import Problems, Table
from scrflow.storage.readers.tables.problems import listed, quoted
from scrflow.storage.readers.tables.wording import stated_scale, words
from scrflow.tasks.actuarial.life_table import makeham_table
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.errors import InputError

_OLD_AGE = 100  # from here on, empty cells and zeros mark a table's end
_FAR_FROM_USUAL = 25.0  # no table of lives is this many times above or below a modern population's
_NEAR_USUAL = 3.0  # the units are ten times apart, so size can decide only within this factor
_LEAST_SLOPE = 0.02  # of log qx, a year of age; populations have 0.1, and lapses and factors about 0
_LEAST_RADIX = 120  # above any expectation of life or annuity factor
_LEAST_SPAN = 10  # years of age, to judge that slope by

_UNITS = {scale: unit for unit, scale in SCALES.items()}
_GENERATION = re.compile(r"\D*(18|19|20|21)\d\d")
_HOLDS = (
    'Set `holds` to\n  "qx" for probabilities of death\n  "mx" for central death rates, or forces of mortality that '
    'are level over each year of age\n  "mux" for forces of mortality at exact ages'
)


@dataclass(frozen=True)
class Rates:
    first_age: int
    qx: Floats
    form: str
    """How the column was read, for the echo."""


def _adult(ages: Integers, rates: Floats) -> tuple[Integers, Floats]:
    adult = (ages >= 40) & (ages <= 95) & (rates > 0)
    return ages[adult], rates[adult]


def _against_usual(ages: Integers, rates: Floats) -> float:
    """The typical ratio to a modern population's qx, at adult ages; NaN if there are none."""
    ages, rates = _adult(ages, rates)
    return float(np.median(rates / makeham_table("male").qx[ages])) if len(ages) else np.nan


def _rises_with_age(ages: Integers, rates: Floats) -> bool:
    ages, rates = _adult(ages, rates)
    return len(ages) < _LEAST_SPAN or np.polyfit(ages, np.log(rates), 1)[0] > _LEAST_SLOPE


@dataclass(frozen=True)
class _RateColumn:
    table: Table
    position: int
    ages: Integers

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.table.about(self.position)} {problem}")

    def part(self, rows: slice) -> "_RateColumn":
        return _RateColumn(self.table.take(rows), self.position, self.ages[rows])

    def refuse(self, wrong: NDArray[np.bool_], expected: str) -> None:
        self.table.refuse(wrong, self.position, expected)


def _trimmed(column: _RateColumn) -> _RateColumn:
    """Beside a longer table, a column starts or ends in empty cells or dashes."""
    filled = np.flatnonzero([bool(re.search(r"\w", cell)) for cell in column.table.text(column.position).tolist()])
    if not len(filled):
        return column
    return column.part(slice(filled[0], filled[-1] + 1 if column.ages[filled[-1]] >= _OLD_AGE else None))


def _function(column: _RateColumn, values: Floats) -> Function:
    """Only a conversion that is exact goes without a key."""
    in_heading, in_title = meaning_of(column.table.tiers[column.position]), meaning_in_titles(column.table.titles)
    heading, rises = column.table.names[column.position], _rises_with_age(column.ages, values)
    is_vague = in_heading in (None, "death rate") or words(heading).startswith("mortality rate")
    meaning = in_title if in_title and (is_vague or in_title == "other decrement") else in_heading
    if meaning == "qx" and names_adjustment(heading) and not rises:
        meaning = in_heading = "other function"
    source = "heading" if meaning == in_heading else "title"
    if meaning in ("other function", "other decrement"):
        raise column.error(
            f"is neither qx nor lx, by its {source}. Use a table or a `column` of mortality. "
            'If these are probabilities of death all the same, set `holds` to "qx".'
        )
    if meaning != "lx" and names_other_period(heading):
        raise column.error(
            "may not hold yearly rates, by its heading. Convert them to a year. "
            'If they are probabilities of death within one year already, set `holds` to "qx".'
        )
    if meaning in ("qx", "lx", "px"):
        return meaning
    if meaning == "death rate" and values[-1] in SCALES.values() and values[-1] == values.max():
        return "qx"  # only a probability closes a table so
    if meaning is not None:
        raise column.error(f"may not hold probabilities of death, by its {source}. {_HOLDS}")
    living = np.trim_zeros(values, "f")
    if len(living) and living[0] >= 1 and living[-1] < living[0] and (np.diff(living) <= 0).all():
        if living[0] < _LEAST_RADIX and living[0] not in (1, 100):
            raise column.error('may be an expectation of life. If it holds survivors, set `holds` to "lx".')
        return "lx"
    if not rises:
        raise column.error(
            "does not rise with age as mortality does, and its heading does not say what it holds. "
            'Use a table of mortality. If these are probabilities of death all the same, set `holds` to "qx".'
        )
    return "qx"


def _unit(column: _RateColumn, rates: Floats, function: Function) -> tuple[Unit, str]:
    """The unit of the cells that have none of their own, and how it is known."""
    table, ratio, largest = column.table, _against_usual(column.ages, rates), float(rates.max())

    def fits(scale: int) -> bool:
        too_large = function == "qx" and np.count_nonzero(rates > scale) > 2
        return not (ratio / scale > _FAR_FROM_USUAL or ratio / scale < 1 / _FAR_FROM_USUAL or too_large)

    in_heading = table.scale_in_heading(column.position)
    in_title = next(filter(None, map(stated_scale, table.titles)), None)
    scale, reason, is_doubtful = 1, "", False
    if in_heading:
        scale, reason = in_heading, ", as its heading says"
    elif in_title and fits(in_title):
        # A title may be speaking of something else, such as interest.
        scale, reason, is_doubtful = in_title, ", as its title says", fits(1) and largest <= 1
    elif np.count_nonzero(rates > 1) > 2 and not fits(1) and _rises_with_age(column.ages, rates):
        closing = [scale for scale in _UNITS if scale == largest == rates[-1] and function == "qx"]
        near = [scale for scale in (100, 1000) if 1 / _NEAR_USUAL < ratio / scale < _NEAR_USUAL]
        scale, reason = (closing or near or [1])[0], ", judged by their size"
    if is_doubtful or not fits(scale):
        doubt = "may not be" if is_doubtful else "are far from usual mortality"
        units = [unit for unit, other in SCALES.items() if function != "qx" or largest <= other] or list(SCALES)
        raise column.error(
            f"has rates of up to {largest:g}, which {doubt} in the unit {quoted(_UNITS[scale])}. "
            f"Set `unit` to one of {listed(units)}, or choose another `column`."
        )
    return _UNITS[scale], reason


def _from_survivors(column: _RateColumn, survivors: Floats, *, is_stated: bool) -> Rates:
    """A generation's column has zeros at the ages that it had passed when the table began."""
    start = int(np.argmax(survivors > 0))
    column, survivors = column.part(slice(start, None)), survivors[start:]
    column.refuse(np.diff(survivors, prepend=np.inf) > 0, "no more survivors than at the age before")
    column.refuse(survivors[:1] == 0, "some survivors at the first age")
    living = survivors[: np.count_nonzero(survivors) + 1]
    qx = 1 - living[1:] / living[:-1]
    if not is_stated and _against_usual(column.ages[: len(qx)], qx) > _FAR_FROM_USUAL:
        raise column.error('falls too fast for survivors. If it holds them all the same, set `holds` to "lx".')
    return Rates(int(column.ages[0]), qx, "lx")


def _yearly_forces(forces: Floats) -> Floats:
    """The integral over each year of a force that grows exponentially between exact ages, and on beyond the last."""
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = np.diff(np.log(forces))
        growth = np.append(growth, growth[-1:] if len(growth) else 0.0)
        integrals = forces * np.expm1(growth) / growth
    return np.where(np.isfinite(integrals), integrals, (forces + np.append(forces[1:], forces[-1])) / 2)


def _from_rates(column: _RateColumn, values: Floats, function: Function, stated: Unit | None) -> Rates:
    is_scaled = column.table.is_scaled(column.position)
    unit, reason = stated or "probability", ""
    if stated is None and function != "px":
        if is_scaled.any():
            if _against_usual(column.ages, values) > _FAR_FROM_USUAL:
                raise column.error('is far above usual mortality. If that is meant, set `unit` to "probability".')
        else:
            unit, reason = _unit(column, values, function)
    rates = column.table.fractions(column.position, values, SCALES[unit])
    if function in ("qx", "px"):
        column.refuse(rates > 1, f"0 to {SCALES[unit]}")
    # Zeros mark the ends of some tables, and would otherwise be years that nobody dies in.
    some = np.flatnonzero(rates) if function != "px" and rates.any() else np.arange(len(rates))
    start = some[0] if _GENERATION.fullmatch(column.table.headings[column.position]) else 0
    end = some[-1] + 1 if some[-1] + 1 < len(rates) and column.ages[some[-1] + 1] >= _OLD_AGE else len(rates)
    column, rates = column.part(slice(start, end)), rates[start:end]
    if function == "px":
        rates = 1 - rates
        if stated is None and _against_usual(column.ages, rates) > _FAR_FROM_USUAL:
            raise column.error(
                'is too low for survival over one year. If it is from the first age, set `holds` to "lx".'
            )
    elif function != "qx":
        rates = -np.expm1(-(_yearly_forces(rates) if function == "mux" else rates))
    column.refuse((rates == 0) & (column.ages >= 60), "some chance of death at that age")
    form = function if unit == "probability" or is_scaled.all() else f"{function} {unit.replace('-', ' ')}{reason}"
    return Rates(int(column.ages[0]), rates, form)


def read_rates(table: Table, position: int, ages: Integers, options: MortalityFile) -> Rates:
    """The table's rows are in order of age."""
    column = _trimmed(_RateColumn(table, position, ages))
    values = column.table.numbers(position, problems := Problems(), 0)
    problems.raise_any()
    function = options.holds or _function(column, values)
    if function == "lx":
        return _from_survivors(column, values, is_stated=options.holds is not None)
    return _from_rates(column, values, function, options.unit)
