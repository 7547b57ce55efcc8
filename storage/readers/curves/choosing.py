"""Finds a curve's maturities and its column."""

import re

import numpy as np

from scrflow.storage.readers.curves.eiopa import COUNTRIES
from scrflow.storage.readers.curves.options import CurveFile
from scrflow.storage.readers.tables import Problems, Table
from scrflow.storage.readers.tables.columns import (
    choices,
    counts_rows,
    data_columns,
    filled_columns,
    holds_numbers,
    named,
    numbers_in,
    only,
    row_indexes,
)
from scrflow.storage.readers.tables.numbers import looks_numeric, parse_number
from scrflow.storage.readers.tables.problems import listed, quoted
from scrflow.storage.readers.tables.records import require_each_once, rows_with
from scrflow.storage.readers.tables.wording import MONTHS, YEARS, alike, folded, vocabulary, words
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

_LONGEST = 200  # years
_BEYOND_RATES = 20  # a column that goes higher is hardly of rates, even in per cent

_MATURITY_WORDS = (
    "maturity, maturities, term, tenor, laufzeit, restlaufzeit, falligkeit, maturite, echeance, scadenza, durata, "
    "plazo, vencimiento, looptijd, ttm"
)
_TIME_HEADINGS = vocabulary(
    "years, year, jahre, jahr, annees, annee, anni, anos, t, n, time, months, month, monate, mois"
)
MATURITY_HEADINGS = vocabulary(_MATURITY_WORDS) | _TIME_HEADINGS
_UNIT_WORDS = r"in|en|to|time|years?|yrs?|y|jahren?|ans|annees|anni|anos|jaren|months?|monaten?|mois|mesi|meses|m|t|n"
_MATURITY = re.compile(rf"(({_UNIT_WORDS}) )*({_MATURITY_WORDS.replace(', ', '|')})( ({_UNIT_WORDS}))*")
_NOT_YEARS = re.compile(
    r"\b(days?|dates?|weeks?|quarters?|tagen?|datum|wochen|quartale?|jours?|trimestres?|giorni|dias)\b"
)
_TENOR = re.compile(r"([\d.,]+)[ _-]?([^\W\d]+)\.?")
_UNITS_A_YEAR = {
    re.compile(rf"{YEARS.pattern}|y|j|an|anno|jaar"): 1.0,
    re.compile(rf"{MONTHS.pattern}|m|mos?|mese|maand"): 12.0,
    re.compile(r"w|wks?|weeks?|wochen?"): 365 / 7,
    re.compile(r"d|days?|tage?"): 365.0,
}


def _tenor(cell: str) -> tuple[str, float] | None:
    """Of 6M or "10 years": the number as it is written, and how many of its unit make a year."""
    if not (found := _TENOR.fullmatch(cell)):
        return None
    return next(((found[1], count) for unit, count in _UNITS_A_YEAR.items() if unit.fullmatch(words(found[2]))), None)


def tenor_in_years(cell: str) -> float | None:
    tenor = _tenor(cell)
    return None if tenor is None else parse_number(tenor[0].replace(",", "."), ".") / tenor[1]


def is_maturity_heading(heading: str) -> bool:
    return bool(_MATURITY.fullmatch(words(heading))) or folded(heading) in _TIME_HEADINGS


def _runs_like_maturities(table: Table, column: int) -> bool:
    """Rising, mostly whole and from near 0, as rates are not even in per cent."""
    values = numbers_in(_without_units(table, column)[0], column)
    if len(values) < 2 or not (np.diff(values) > 0).all():
        return False
    is_whole = 0 <= 4 * values[0] <= values[-1] and np.mean(values % 1 == 0) > 0.5
    is_evenly_spaced = bool(np.allclose(np.diff(values), values[0], rtol=1e-2) and values[-1] > 1)
    return bool(is_whole) or is_evenly_spaced


def _without_units(table: Table, column: int) -> tuple[Table, Floats]:
    """Takes the units off tenors such as 6M and 10 years, and gives each row's units to a year, or else NaN."""
    cells, per_year = table.text(column).tolist(), np.full(len(table), np.nan)
    for row, tenor in enumerate(map(_tenor, cells)):
        if tenor:
            cells[row], per_year[row] = tenor
    return table if np.isnan(per_year).all() else table.with_text(column, cells), per_year


def _unit_words(table: Table, column: int) -> str:
    """A line such as "Reporting month" above the heading is not about the maturities."""
    *upper, heading = map(words, table.tiers[column] or [""])
    return " ".join([*(tier for tier in upper if _MATURITY.fullmatch(tier) or tier in _TIME_HEADINGS), heading])


def maturity_column(table: Table, stated: str | None) -> int:
    """By its name, or else the first that is not a row index."""
    if stated:
        return named(table, "maturity_column", stated)
    columns, indexes = filled_columns(table), row_indexes(table)
    known = [i for i in columns if any(_MATURITY.fullmatch(words(tier)) for tier in table.tiers[i][-2:])]
    known = known or [i for i in columns if folded(table.headings[i]) in _TIME_HEADINGS]
    known = [i for i in known if not MONTHS.search(_unit_words(table, i))] or known
    known = [i for i in known if len(table.distinct(i)[0]) > 1] or known  # a lone year dates the curve
    if len(known) == 1 and folded(table.headings[known[0]]) == "n" and counts_rows(table, known[0], 1):
        known = []  # it may only number the rows
    if known:
        return only(table, known, "the maturity", "maturity_column")
    first = next((i for i in columns if i not in indexes), columns[0])
    running = [i for i in columns[:-1] if i not in indexes and _runs_like_maturities(table, i)]
    if not indexes:
        rivals = running if counts_rows(table, first, 0) or counts_rows(table, first, 1) else []
        return only(table, list(dict.fromkeys([first, *rivals])), "the maturity", "maturity_column")
    if running:
        return only(table, running, "the maturity", "maturity_column")
    # An index that was set to the maturities has lost its name. One that counts from 0 was probably never set.
    rest = [i for i in columns if i not in indexes]
    is_rival = len(rest) > 1 and np.nanmax(numbers_in(table, first), initial=0) > _BEYOND_RATES
    if is_rival or len(indexes) > 1 or np.nanmin(numbers_in(table, indexes[0])) == 0:
        advice = choices(table, "maturity_column", [*indexes, first] if is_rival else indexes)
        raise InputError(
            f"{table.name} starts with a row index, and no heading says where the maturities are. Add a column "
            f'"maturity", unless they are there. {advice}'
        )
    return indexes[0]


def maturities(table: Table, column: int, unit: str | None, rates: int) -> Floats:
    """In years."""
    heading, problems = _unit_words(table, column), Problems()
    if unit is None and _NOT_YEARS.search(heading):
        raise InputError(
            f"{table.name}: expected maturities in years or months, found column {quoted(table.names[column])}. "
            'Add a column of them, or name it in `maturity_column`. Maturities in a row need headings such as "10Y".'
        )
    table, per_year = _without_units(table, column)
    in_months = unit == "months" or (unit is None and MONTHS.search(heading))
    years = table.numbers(column, problems, 0) / np.where(np.isnan(per_year), 12 if in_months else 1, per_year)
    table.reject(np.strings.endswith(table.text(column), "%"), column, problems, "a maturity")
    could_be_months = (
        not in_months and np.nanmax(years, initial=0) <= 12 * _LONGEST and np.nanmin(years, initial=1e9) < 1000
    )
    advice = 'If they are months, set `maturity_unit` to "months".' if could_be_months else "Count them from today."
    table.reject(years > _LONGEST, column, problems, f"0 to {_LONGEST} years", advice)
    problems.raise_any()
    if unit is None and np.isnan(per_year).all() and _may_be_months(heading, years):
        raise InputError(f'{table.name}: the maturities may be months. Set `maturity_unit` to "months" or "years".')
    require_each_once(table, column, years, "maturity", [rates])
    return years


def _may_be_months(heading: str, years: Floats) -> bool:
    if YEARS.search(heading) or MONTHS.search(heading):
        return False
    longer = years[years >= 12]
    return heading.endswith(" m") or (len(longer) > 2 and bool((longer % 12 == 0).all()))


def _spellings(options: CurveFile) -> list[str]:
    if options.currency is not None:
        code = options.currency.strip().upper()
        return [code, *COUNTRIES.get(code, ())]
    country = options.country or ""
    return [country, *next((names for names in COUNTRIES.values() if folded(country) in map(folded, names)), ())]


def _headed(table: Table, curves: list[int], spellings: list[str]) -> list[int]:
    """The columns with the first of these spellings that any has."""
    for spelling in spellings:
        exact = [i for i in curves if spelling == table.headings[i]]
        if found := exact or [i for i in curves if any(alike(spelling, tier) for tier in table.tiers[i])]:
            return found
    return []


def _currencies(table: Table, curves: list[int]) -> list[str]:
    return [code for code, names in COUNTRIES.items() if _headed(table, curves, [code, *names])]


def of_currency(table: Table, options: CurveFile) -> tuple[Table, CurveFile]:
    """Curves that stand one below the other have their currency or country in a column."""
    key = "currency" if options.currency is not None else "country"
    wanted, column = getattr(options, key), table.find(key)
    if wanted is None or column is None or holds_numbers(table, column):
        return table, options
    if _headed(table, filled_columns(table), _spellings(options)):
        return table, options
    return rows_with(table, column, key, wanted), options.model_copy(update={key: None})


def curve_column(table: Table, maturity: int, options: CurveFile) -> int:
    if sum(key is not None for key in (options.country, options.currency, options.column)) > 1:
        raise InputError(f"{table.name}: give only one of `country`, `currency` and `column`.")
    if options.column is not None:
        return named(table, "column", options.column)
    curves = [i for i in data_columns(table) if table.headings[i] and i != maturity]
    if not curves:
        raise InputError(f"{table.name}: expected a column of maturities and one of spot rates. {table.choices()}")
    if options.currency is not None or options.country is not None:
        if found := _headed(table, curves, _spellings(options)):
            if len(found) > 1:
                return only(table, found, "that curve, so remove `country` and `currency`", "column")
            return found[0]
        raise InputError(_absent(table, curves, options))
    curves = [i for i in curves if holds_numbers(table, i)] or curves
    curves = [i for i in curves if folded(table.headings[i]) not in MATURITY_HEADINGS] or curves
    if all(looks_numeric(table.headings[i]) for i in curves) and len(curves) > len(table):
        raise InputError(f"{table.name}: expected a row of column names, with the maturities down the first column.")
    if len(curves) == 1:
        return curves[0]
    headings = [table.headings[i] for i in curves]
    if _currencies(table, curves) and len(set(headings)) == len(curves):
        raise InputError(f"{table.name} has several curves. Set `country` to one of {listed(headings, 60)}.")
    raise InputError(f"{table.name} has several curves. {choices(table, 'column', curves)}")


def _absent(table: Table, curves: list[int], options: CurveFile) -> str:
    headings = listed((table.headings[i] for i in curves), 60)
    if options.currency is None:
        return f"{table.name} has no curve {quoted(options.country or '')}. Its curves are {headings}."
    there = _currencies(table, curves)
    known = f"Its currencies are {listed(there, 60)}. For another curve, remove" if there else "Remove"
    return (
        f"{table.name} has no curve for the currency {quoted(options.currency)}. "
        f"{known} `currency`, and set `country` to one of {headings}."
    )
