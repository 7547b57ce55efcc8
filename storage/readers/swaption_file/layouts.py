"""Finds the expiry and the tenor of each volatility, in a grid or in long form."""

import re
from dataclasses import dataclass

import numpy as np

from scrflow.storage.readers.curves.choosing import tenor_in_years
from scrflow.storage.readers.swaption_file.options import Axis, SwaptionFile
from scrflow.storage.readers.swaption_file.units import says_lognormal, says_normal
from scrflow.storage.readers.tables import CellGrid, Problems, Table, find_table
from scrflow.storage.readers.tables.columns import choices, data_columns, filled_columns, holds_numbers, named, only
from scrflow.storage.readers.tables.numbers import looks_numeric, parse_number
from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.tables.records import where_advice
from scrflow.storage.readers.tables.wording import MONTHS, YEARS, words
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

_SEARCHED_ROWS = 60
_LARGEST_LABEL = 1200  # in months; a number above it is a year or a date
_MOST_COLUMNS = 200

_LENGTH = r"(tenors?|terms?|maturity|maturities|length|period|laufzeit|expiry)"
_AXES: dict[Axis, str] = {
    "expiry": rf"(option|opt) ?{_LENGTH}?|optionslaufzeit|expiry|expiries|expiration|exp|exercise|verfall",
    "tenor": rf"(underlying swap|underlying|swap) ?{_LENGTH}?|tenors?|tail",
}
_EITHER_AXIS = r"maturity|maturities|maturite|terms?|laufzeit"
_AXIS_WORD = re.compile(rf"\b(?:(?P<expiry>{_AXES['expiry']})|(?P<tenor>{_AXES['tenor']})|{_EITHER_AXIS})\b")
_FILLER = r"(time|to|in|of|years?|yrs?|y|months?|m|jahren?|monaten?|label)"
_OTHER: dict[Axis, Axis] = {"expiry": "tenor", "tenor": "expiry"}
_DIRECTION = re.compile(r"(?P<down>↓|\b(down|rows?|vertical)\b)|→|\b(across|columns?|cols?|horizontal)\b")
_NOT_YEARS = re.compile(r"\b(months|monaten?|mois|days|tagen?|weeks|wochen)\b")
_VOLATILITY = re.compile(r"vol(?!ume)|sigma|\batm\b|quote|value|\bmid\b")
_STRIKE = re.compile(r"\b(strikes?|offset|moneyness|spread)\b")
_ONE_FOR_ALL = re.compile(r"\b(currency|ccy|curr?|wahrung|devise)\b|^((valuation|as ?of|quote) ?)?(date|datum)$")
_PERIOD = 'a number of years, or a label such as "18M" or "10Y"'


@dataclass(frozen=True)
class SwaptionCells:
    """Where the volatilities stand. `expiries` and `tenors` are in years, by row of `table` and by `columns`."""

    table: Table
    columns: list[int]
    expiries: Floats
    tenors: Floats
    heading: str
    """Of the column of volatilities, or in a grid's corner."""
    others: list[int]
    """The columns that hold neither volatilities, expiries nor tenors."""
    layout: str
    """For the echo."""


def _years(label: str, bare_a_year: int = 1) -> float:
    """NaN unless the label is a period."""
    if (years := tenor_in_years(label)) is None:
        number = np.nan if "%" in label else parse_number(label.replace(",", "."), ".")
        years = number / bare_a_year if number <= _LARGEST_LABEL else np.nan
    return years if years > 0 else np.nan


def _refuse_bare_months(where: str, labels: list[str], around: str = "") -> None:
    bare = {_years(label) for label in labels if looks_numeric(label)}
    long = [number for number in bare if number >= 12]
    run_like_months = len(long) > 1 and all(number % 12 == 0 for number in long)
    says_years, says_other = (bool(unit.search(words(around))) for unit in (YEARS, _NOT_YEARS))
    if (run_like_months and not says_years) or (bare and says_other):
        raise InputError(f'{where}: the numbers may not be years. Write each with its unit, as in "24M" or "2Y".')


def _periods(table: Table, column: int, *, in_months: bool, around: str = "") -> Floats:
    labels, index = table.distinct(column)
    years = np.array([_years(label, 12 if in_months else 1) for label in labels])[index]
    table.refuse(np.isnan(years), column, _PERIOD)
    if not in_months:
        _refuse_bare_months(f"{table.name}, column {table.label(column)}", labels, around)
    return np.asarray(years)


def _is_heading(text: str, pattern: str) -> bool:
    return bool(re.fullmatch(rf"({_FILLER} )*({pattern})( {_FILLER})*", words(text)))


def _axis_headed(text: str) -> Axis | None:
    return next((axis for axis, pattern in _AXES.items() if _is_heading(text, pattern)), None)


def _axes_named(text: str) -> list[Axis]:
    """In their order. "Maturity" and "term" mean whichever of the two the text does not name."""
    found: list[Axis | None] = [
        "expiry" if word["expiry"] else "tenor" if word["tenor"] else None for word in _AXIS_WORD.finditer(words(text))
    ]
    known = [axis for axis in found if axis]
    return list(dict.fromkeys(axis or _OTHER[known[0]] for axis in found)) if known else []


def _heads_long_form(cells: list[str]) -> bool:
    """It needs a third heading, since those of the two periods alone may stand above a grid."""
    filled = [cell for cell in cells if cell]
    of_periods = [cell for cell in filled if _axis_headed(cell) or _is_heading(cell, _EITHER_AXIS)]
    return 2 <= len(of_periods) < len(filled)


def _heads_grid(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row is a corner and then periods, above rows that have a period under that corner."""
    periods = [i for i, cell in enumerate(cells) if not np.isnan(_years(cell))]
    if not periods:
        return False
    if periods[0] == 0:  # R writes no corner
        return not cells[-1] and bool(below) and all(row[-1] and len(periods) == len(row) - 1 for row in below)
    if len(periods) == 1 and looks_numeric(cells[periods[0]]) and not _axes_named(cells[periods[0] - 1]):
        return False  # a line such as "Version, 2"
    return any(not np.isnan(_years(cell)) for row in below for cell in row[: periods[0]])


def _grid_header(grid: CellGrid, options: SwaptionFile) -> int | None:
    """The position of a grid's row of periods; None for long form."""
    if options.expiry_column or options.tenor_column or options.column or options.header_row == 0:
        return None
    first = int(grid.rows.searchsorted(options.header_row or 0))
    rows: list[list[str]] = grid.cells[first : first + _SEARCHED_ROWS].tolist()
    for i, cells in enumerate(rows[: 1 if options.header_row else None]):
        if _heads_long_form(cells):
            return None
        if _heads_grid(cells, rows[i + 1 : i + 4]):
            return first + i
    return None


def _runs_down(table: Table, corner: str, beside: list[str], above: list[str]) -> Axis:
    """`beside` are the words next to the first column's labels, and `above` those over the row of labels."""
    for text in (corner, *table.titles):
        axes = _axes_named(text)
        is_down = [bool(found["down"]) for found in _DIRECTION.finditer(text.casefold())]
        if axes and len(axes) == len(is_down):
            return axes[0] if is_down[0] else _OTHER[axes[0]]
    in_corner = _axes_named(corner)
    if len(in_corner) == 2:
        return in_corner[0]
    said = {axis for text in beside if (axis := _axis_headed(text))}
    said |= {_OTHER[axis] for text in above if (axis := _axis_headed(text))}
    if len(said) == 1:
        return said.pop()
    if said or in_corner == ["tenor"]:
        raise InputError(
            f"{table.name}: the headings do not show whether the tenors run down or across. Set `down` to "
            '"expiry" if each row is an expiry, or to "tenor" if each row is a tenor.'
        )
    return "expiry"


def _grid(grid: CellGrid, header: int, options: SwaptionFile) -> SwaptionCells:
    beside = []
    second = [cell for cell in grid.cells[header + 1].tolist() if cell]
    if len(second) == 1 and _axis_headed(second[0]):  # as pandas and pivot tables name the rows
        beside, grid = second, grid.take(np.arange(len(grid.rows)) != header + 1)
    table = find_table(grid, options.model_copy(update={"header_row": int(grid.rows[header])}), keep_summaries=True)
    columns = [i for i, heading in enumerate(table.headings) if not np.isnan(_years(heading))]
    others = [i for i in filled_columns(table) if i not in columns]
    leading = [i for i in others if i < columns[0]] or [0]
    of_periods = [i for i in leading if not np.isnan(_years(table.text(i)[0]))]
    side = ([i for i in leading if _axes_named(table.headings[i])] or of_periods or leading)[0]
    others = [i for i in others if i != side]
    unexplained = [i for i in others if i > side and i not in table.filters and not _is_strike(table.headings[i])]
    if strays := [i for i in unexplained if holds_numbers(table, i)]:
        raise InputError(
            f"{table.name}, column {table.label(strays[0])}: expected {_PERIOD} as its heading. Rename or delete it."
        )
    corner, labels = table.headings[side], [table.headings[i] for i in columns]
    beside += [cell for i in others if i < side for cell in table.distinct(i)[0]]
    above = grid.cells[max(header - 1, 0) : header, columns].ravel().tolist()
    axis = options.down or _runs_down(table, corner, beside, above)

    around = " ".join([corner, *beside, *table.titles])
    _refuse_bare_months(f"{table.name}, row {grid.rows[header]}", labels, around)
    in_months = len(_axes_named(corner)) == 1 and bool(MONTHS.search(words(corner)))
    down, across = np.broadcast_arrays(
        _periods(table, side, in_months=in_months, around=around)[:, None], np.array(list(map(_years, labels)))
    )
    expiries, tenors = (down, across) if axis == "expiry" else (across, down)
    layout = f"a grid with the {axis} down and the {_OTHER[axis]} across"
    return SwaptionCells(table, columns, expiries, tenors, corner, others, layout)


def _period_column(table: Table, axis: Axis, stated: str | None) -> int:
    if stated:
        return named(table, f"{axis}_column", stated)
    columns = filled_columns(table)
    # Beside an expiry, a maturity could be the swap's length or its end.
    fallback = _EITHER_AXIS if axis == "expiry" else "terms?"
    known = [i for i in columns if _axis_headed(table.headings[i]) == axis]
    known = known or [i for i in columns if _is_heading(table.headings[i], fallback)]
    if not known:
        raise InputError(
            f'{table.name} has no column "{axis}". Expected columns for the expiry, the tenor and the volatility, or '
            f"a grid with the expiries down and the tenors across. {choices(table, f'{axis}_column', columns)}"
        )
    return only(table, known, f"the {axis}", f"{axis}_column")


def _volatility_column(table: Table, free: list[int]) -> int:
    """Of the `free` columns, the one whose heading says the most."""
    numeric = [i for i in free if holds_numbers(table, i) and not _is_strike(table.headings[i])]
    normal = [i for i in free if says_normal(table.headings[i]) and not says_lognormal(table.headings[i])]
    volatilities = [i for i in numeric if _VOLATILITY.search(words(table.headings[i]))]
    if not (found := normal or volatilities or numeric):
        raise InputError(f"{table.name} has no column of volatilities. {choices(table, 'column', free)}")
    return only(table, found, "the normal volatility", "column")


def _long_form(grid: CellGrid, options: SwaptionFile) -> SwaptionCells:
    stated = [options.expiry_column, options.tenor_column, options.column]
    table = find_table(grid, options, ["expiry", "tenor", *filter(None, stated)])
    if options.down:
        raise InputError(f"{table.name} is not a grid with periods down and across. Remove `down`.")
    periods = [_period_column(table, "expiry", stated[0]), _period_column(table, "tenor", stated[1])]
    if options.column:
        column = named(table, "column", options.column)
    else:
        column = _volatility_column(table, [i for i in data_columns(table) if i not in periods])
    if len({*periods, column}) < 3:
        raise InputError(
            f"{table.name}: expected three different columns for the expiry, the tenor and the volatility. Set "
            f"`expiry_column`, `tenor_column` and `column`. {table.choices()}"
        )
    headings = [words(table.headings[i]) for i in periods]
    expiries, tenors = (
        _periods(table, i, in_months=bool(MONTHS.search(heading)) or heading.endswith(" m"), around=heading)[:, None]
        for i, heading in zip(periods, headings, strict=True)
    )
    others = [i for i in filled_columns(table) if i not in (*periods, column)]
    heading = table.headings[column]
    return SwaptionCells(table, [column], expiries, tenors, heading, others, f"column {table.label(column)}")


def _is_strike(heading: str) -> bool:
    return bool(_STRIKE.search(words(heading)))


def _is_at_the_money(heading: str, cell: str) -> bool:
    number = parse_number(cell.replace(",", "."), ".")
    is_par = "moneyness" in words(heading) and number in (1, 100)
    return is_par or number == 0 or words(cell) in ("", "atm", "atmf", "at the money", "0bp", "0 bp")


def _require_one_surface(cells: SwaptionCells) -> None:
    """One currency, one day and one kind of volatility, at the money."""
    table, problems = cells.table, Problems()
    for column in cells.others:
        heading, values = table.headings[column], [cell for cell in table.distinct(column)[0] if cell]
        if _is_strike(heading) and not words(heading).startswith("atm"):
            at_the_money = [cell for cell in values if _is_at_the_money(heading, cell)]
            if len(at_the_money) < len(values):
                advice = 'If these are the forward swap rates, head the column "ATM strike".'
                advice = where_advice(table, column, at_the_money) if at_the_money else advice
                problems.add(
                    f'{table.about(column)}: only swaptions at the money are fitted, so expected 0 or "ATM"; found '
                    f"{quoted(next(cell for cell in values if cell not in at_the_money))}. {advice}"
                )
        elif len(values) > 1 and _ONE_FOR_ALL.search(words(heading)):
            problems.add(f"{table.name} holds more than one set of volatilities. {where_advice(table, column)}")
        elif len(values) > 1 and 0 < sum(map(says_lognormal, values)) < len(values):
            advice = where_advice(table, column, [cell for cell in values if not says_lognormal(cell)][:1])
            problems.add(f"{table.name} holds lognormal volatilities among others. {advice}")
    problems.raise_any()


def find_cells(grid: CellGrid, options: SwaptionFile) -> SwaptionCells:
    if grid.cells.shape[1] > _MOST_COLUMNS:
        raise InputError(f"{grid.name} has more than the limit of {_MOST_COLUMNS} columns. Delete those not needed.")
    header = _grid_header(grid, options)
    cells = _long_form(grid, options) if header is None else _grid(grid, header, options)
    _require_one_surface(cells)
    return cells
