"""Reads a risk-free curve from EIOPA's monthly workbook, or from a table with a column for each curve."""

import re
from typing import Literal

import numpy as np
from pydantic import Field

from scrflow.storage.tables import (
    Grid,
    Problems,
    Table,
    TableFile,
    find_table,
    folded,
    is_workbook,
    read_grid,
    sheet_names,
)
from scrflow.storage.tables.numbers import looks_numeric
from scrflow.storage.tables.problems import listed, quoted
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.curve import Curve

_SHEETS = {False: "RFR_spot_no_VA", True: "RFR_spot_with_VA"}
_MATURITY = ("maturity", "maturities", "term", "tenor", "years", "year")
_CURRENCIES = {
    "EUR": "Euro", "AUD": "Australia", "BGN": "Bulgaria", "BRL": "Brazil", "CAD": "Canada", "CHF": "Switzerland",
    "CLP": "Chile", "CNY": "China", "COP": "Colombia", "CZK": "Czech Republic", "DKK": "Denmark",
    "GBP": "United Kingdom", "HKD": "Hong Kong", "HRK": "Croatia", "HUF": "Hungary", "INR": "India",
    "ISK": "Iceland", "JPY": "Japan", "KRW": "South Korea", "MXN": "Mexico", "MYR": "Malaysia", "NOK": "Norway",
    "NZD": "New Zealand", "PLN": "Poland", "RON": "Romania", "RUB": "Russia", "SEK": "Sweden", "SGD": "Singapore",
    "THB": "Thailand", "TRY": "Turkey", "TWD": "Taiwan", "USD": "United States", "ZAR": "South Africa",
}  # fmt: skip
_NOT_SPOT = re.compile("forward|fwd|discount|price|factor")
_PLAUSIBLE_RATE = 0.6


class CurveFile(TableFile):
    country: str | None = Field(default=None, description='The heading of the curve\'s column, such as "Italy".')
    currency: str | None = Field(default=None, description='A code such as "EUR", in place of `country`.')
    volatility_adjustment: bool | None = Field(
        default=None, description="Which of EIOPA's two curves. The one without it if left out."
    )
    unit: Literal["fraction", "percent"] | None = Field(
        default=None, description="Whether 3% is written 0.03 or 3. Needed only where that is in doubt."
    )


def _grid(name: str, data: bytes, options: CurveFile) -> Grid:
    if options.sheet is None and is_workbook(data):
        sheets = {folded(sheet): sheet for sheet in sheet_names(name, data)}
        if any(folded(sheet) in sheets for sheet in _SHEETS.values()):
            wanted = _SHEETS[bool(options.volatility_adjustment)]
            options = options.model_copy(update={"sheet": sheets.get(folded(wanted), wanted)})
    return read_grid(name, data, options)


def _eiopa_table(grid: Grid) -> tuple[Table, list[str]] | None:
    """EIOPA puts codes and parameters, the VA last, between the countries and the rates. Also gives that row."""
    labels = [[folded(cell) for cell in row[:3]] for row in grid.cells[:40].tolist()]
    coupon, adjustment = ([i for i, row in enumerate(labels) if label in row] for label in ("couponfreq", "va"))
    if not coupon or not adjustment or coupon[0] < 2:
        return None
    header, first = coupon[0] - 2, labels[coupon[0]].index("couponfreq")
    headings = [""] * first + ["maturity", *grid.cells[header, first + 1 :].tolist()]
    table = Table(tuple(headings), grid.take(slice(adjustment[-1] + 1, None)), grid.take(slice(header)))
    return table, grid.cells[adjustment[-1]].tolist()


def _column(table: Table, maturity: int, options: CurveFile) -> int:
    curves = [i for i, heading in enumerate(table.headings) if heading and i != maturity]
    headings = [table.headings[i] for i in curves]
    if not curves:
        raise InputError(f"{table.name}: expected a column of maturities and one of spot rates. {table.choices()}")
    if options.country is not None and options.currency is not None:
        raise InputError(f"{table.name}: give `country` or `currency`, not both.")
    if options.currency is not None:
        code = options.currency.strip().upper()
        if (column := table.find(code, _CURRENCIES.get(code, code))) in curves:
            return curves[curves.index(column)]
        there = [code for code, country in _CURRENCIES.items() if table.find(code, country) is not None]
        choices = f"Its currencies are {listed(there, 60)}" if there else f"Set `country` to one of {listed(headings)}"
        raise InputError(f"{table.name} has no curve for the currency {quoted(options.currency)}. {choices}.")
    if options.country is not None:
        if (column := table.find(options.country)) in curves:
            return curves[curves.index(column)]
        raise InputError(f"{table.name} has no curve {quoted(options.country)}. Its curves are {listed(headings, 60)}.")
    if len(curves) > 1:
        raise InputError(f"{table.name} has several curves. Set `currency`, or `country` to {listed(headings, 60)}.")
    return curves[0]


def _check_adjustment(table: Table, column: int, adjustments: list[str] | None, wanted: bool | None) -> None:
    """A plain table does not say whether the adjustment is in it, so the request could not be honoured."""
    if wanted is None:
        return
    if adjustments is None:
        raise InputError(
            f"{table.name} is not laid out as EIOPA's workbook, and its rates are used as they stand. "
            "Remove `volatility_adjustment`."
        )
    # Some currencies have no adjustment, and EIOPA's curve "with VA" is then the one without it.
    cells = adjustments if wanted else [adjustments[column]]
    if wanted != any(looks_numeric(cell) and re.search("[1-9]", cell) for cell in cells):
        found = "no volatility adjustment" if wanted else f"a volatility adjustment of {adjustments[column]}"
        raise InputError(f"{table.name} has {found}. Remove `volatility_adjustment`, or choose another sheet.")


def read_curve(name: str, data: bytes, options: CurveFile | None = None) -> Curve:
    """Spot rates with annual compounding, by maturity in years. `name` is what errors call the file."""
    options = options or CurveFile(file=name)
    grid = _grid(name, data, options)
    eiopa = _eiopa_table(grid) if options.header_row is None else None
    table, adjustments = eiopa or (find_table(grid, options.header_row, [*_MATURITY, "Euro"]), None)
    maturity = table.find(*_MATURITY)
    if maturity is None:
        maturity = int((table.body.cells != "").any(axis=0).argmax())
    column = _column(table, maturity, options)
    heading = table.headings[column]
    if looks_numeric(heading):
        raise InputError(f"{table.name}: expected a row of column names, with the maturities down the first column.")
    if _NOT_SPOT.search(folded(heading)) or re.search("month|day|date", folded(table.headings[maturity])):
        raise InputError(f"{table.name}: expected spot rates by maturity in years. {table.choices()}")
    _check_adjustment(table, column, adjustments, options.volatility_adjustment)

    problems = Problems()
    years = table.numbers(maturity, problems, 0, 200)
    rates = table.numbers(column, problems)
    order = np.argsort(years, kind="stable")
    repeated = np.zeros(len(years), dtype=bool)
    repeated[order[1:]] = np.diff(years[order]) == 0
    table.reject(repeated, maturity, problems, "each maturity once")
    signed = np.strings.find(table.text(column), "%") >= 0
    if options.unit == "percent":
        rates = np.where(signed, rates, rates / 100)
    elif options.unit is None and re.search("%|percent|per cent", heading.casefold()) and not signed.all():
        problems.add(
            f'{table.name}: column {quoted(heading)} may be in per cent. Set `unit` to "percent" or "fraction".'
        )
    advice = 'If the file writes 3 for 3%, set `unit` to "percent"; if the rate is meant, to "fraction".'
    most = _PLAUSIBLE_RATE if options.unit is None else 0.999
    table.reject((rates > most) | (rates < -0.1), column, problems, "a spot rate such as 0.03", advice)
    problems.raise_any()
    order = order[years[order] > 0]
    return Curve(f"{heading} in {table.name}", years[order], rates[order])
