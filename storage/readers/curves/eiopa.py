"""The layout of EIOPA's monthly workbook, and the names that it has given to countries."""

import re

from scrflow.storage.readers.curves.options import CurveFile
from scrflow.storage.readers.tables import CellGrid, Table, folded, is_workbook, read_grid, sheet_names
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.tables.problems import quoted
from scrflow.tasks.errors import InputError

_SHEETS = {False: "RFR_spot_no_VA", True: "RFR_spot_with_VA"}

COUNTRIES = {
    "EUR": ("Euro", "Euro area", "Eurozone"), "AUD": ("Australia",), "BGN": ("Bulgaria",), "BRL": ("Brazil",),
    "CAD": ("Canada",), "CHF": ("Switzerland",), "CLP": ("Chile",), "CNY": ("China",), "COP": ("Colombia",),
    "CZK": ("Czech Republic", "Czechia"), "DKK": ("Denmark",), "GBP": ("United Kingdom", "UK", "Great Britain"),
    "HKD": ("Hong Kong", "Hong Kong SAR"), "HRK": ("Croatia",), "HUF": ("Hungary",), "INR": ("India",),
    "ISK": ("Iceland",), "JPY": ("Japan",), "KRW": ("South Korea", "Korea", "Republic of Korea", "Korea, Republic of"),
    "MXN": ("Mexico",), "MYR": ("Malaysia",), "NOK": ("Norway",), "NZD": ("New Zealand",), "PLN": ("Poland",),
    "RON": ("Romania",), "RUB": ("Russia", "Russian Federation"), "SEK": ("Sweden",), "SGD": ("Singapore",),
    "THB": ("Thailand",), "TRY": ("Turkey", "Türkiye"), "TWD": ("Taiwan", "Chinese Taipei"),
    "USD": ("United States", "United States of America", "USA", "US"), "ZAR": ("South Africa",),
}  # fmt: skip
"""By currency."""


def curve_grid(name: str, data: bytes, options: CurveFile) -> CellGrid:
    """Of EIOPA's many sheets, the one that the job asks for."""
    if options.sheet is None and is_workbook(data):
        sheets = {folded(sheet): sheet for sheet in sheet_names(name, data)}
        if any(folded(sheet) in sheets for sheet in _SHEETS.values()):
            wanted = _SHEETS[bool(options.volatility_adjustment)]
            options = options.model_copy(update={"sheet": sheets.get(folded(wanted), wanted)})
    return read_grid(name, data, options)


def eiopa_table(grid: CellGrid) -> tuple[Table, list[str]] | None:
    """EIOPA puts codes and parameters, the VA last, between the countries and the rates. Also gives that row."""
    labels = [[folded(cell) for cell in row[:3]] for row in grid.cells[:40].tolist()]
    coupon, adjustment = ([i for i, row in enumerate(labels) if label in row] for label in ("couponfreq", "va"))
    if not coupon or not adjustment or coupon[0] < 2:
        return None
    header, first = coupon[0] - 2, labels[coupon[0]].index("couponfreq")
    headings = [""] * first + ["maturity", *grid.cells[header, first + 1 :].tolist()]
    table = Table(tuple(headings), grid.take(slice(adjustment[-1] + 1, None)), grid.take(slice(header)))
    return table, grid.cells[adjustment[-1]].tolist()


def check_adjustment(table: Table, column: int, adjustments: list[str] | None, wanted: bool | None) -> None:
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
        found = (
            "no volatility adjustment" if wanted else f"a volatility adjustment of {quoted(adjustments[column])[1:-1]}"
        )
        raise InputError(f"{table.name} has {found}. Remove `volatility_adjustment`, or choose another sheet.")
