"""Reads a risk-free curve from EIOPA's monthly workbook, or from a table with a column or a row for each curve."""

from typing import NamedTuple

import numpy as np

from scrflow.storage.readers.curves.across import maturity_row, turned
from scrflow.storage.readers.curves.choosing import (
    MATURITY_HEADINGS,
    curve_column,
    maturities,
    maturity_column,
    of_currency,
)
from scrflow.storage.readers.curves.eiopa import check_adjustment, curve_grid, eiopa_table
from scrflow.storage.readers.curves.options import CurveFile
from scrflow.storage.readers.curves.quotes import annual_spot_rates, read_quotes
from scrflow.storage.readers.tables import CellGrid, Table, find_table
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.tables.records import rows_where, without_footers
from scrflow.tasks.actuarial.curve import Curve
from scrflow.tasks.errors import InputError

__all__ = ["CurveFile", "read_curve"]


class _Columns(NamedTuple):
    table: Table
    maturity: int
    rates: int
    adjustments: list[str] | None
    """EIOPA's row of volatility adjustments."""


def _columns(grid: CellGrid, options: CurveFile) -> _Columns:
    if options.header_row is None and (eiopa := eiopa_table(grid)):
        if not len(eiopa[0]):
            raise InputError(f"{grid.name}: there are no rates below the row of volatility adjustments.")
        table = without_footers(eiopa[0], end_is_stated=options.last_row is not None)
        table, adjustments = rows_where(table, options.where), eiopa[1]
    elif (header := maturity_row(grid, options)) is not None:
        return _Columns(turned(grid, header, options), 0, 1, None)
    else:
        expected = [*MATURITY_HEADINGS, "Euro", options.maturity_column or ""]
        table, adjustments = find_table(grid, options, expected, tiered=True), None
    table, options = of_currency(table, options)
    maturity = maturity_column(table, options.maturity_column)
    column = curve_column(table, maturity, options)
    if column == maturity or (looks_numeric(table.headings[column]) and looks_numeric(table.headings[maturity])):
        raise InputError(f"{table.name}: expected a row of column names, over maturities and rates. {table.choices()}")
    return _Columns(table, maturity, column, adjustments)


def read_curve(
    name: str,
    data: bytes,
    options: CurveFile | None = None,
    echo: list[str] | None = None,
) -> Curve:
    """Spot rates with annual compounding, by maturity in years. `name` is what errors call the file.

    Lines that say what was read are added to `echo`.
    """
    options = options or CurveFile(file=name)
    table, maturity, column, adjustments = _columns(curve_grid(name, data, options), options)
    check_adjustment(table, column, adjustments, options.volatility_adjustment)
    years = maturities(table, maturity, options.maturity_unit, column)
    quotes = read_quotes(table, column, options, is_eiopa=adjustments is not None)
    if quotes.kind == "forward" and quotes.values[years == 0].any():
        raise InputError(
            f"{table.name} has a forward rate at maturity 0, so each may be for the period that starts there. "
            "Give each rate the maturity at which its period ends."
        )
    order = np.argsort(years, kind="stable")
    order = order[years[order] > 0]
    rates = annual_spot_rates(table.name, years[order], quotes.values[order], quotes.kind, quotes.compounding)
    curve = Curve(f"{quoted(table.headings[column])[1:-1]} in {table.name}", years[order], rates)
    if echo is not None:
        ends = (f"{curve.spot_rates[i]:.3%} at maturity {curve.maturities[i]:g}" for i in (0, -1))
        source = ""
        if quotes.kind == "discount-factor":
            source = ", converted from discount factors"
        elif (quotes.kind, quotes.compounding) != ("spot", "annual"):
            source = f", converted from {quotes.kind} rates with {quotes.compounding} compounding"
        echo += [f"{curve.name}: spot rates from {' to '.join(ends)}{source}.", *table.notes]
    return curve
