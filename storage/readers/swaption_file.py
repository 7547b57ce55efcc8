"""Reads swaption volatilities."""

import numpy as np

from scrflow.storage.readers.curves.choosing import tenor_in_years
from scrflow.storage.readers.tables import Problems, TableFile, read_table
from scrflow.tasks.actuarial.swaptions import SwaptionVolatilities


class SwaptionFile(TableFile):
    pass


def read_swaptions(
    name: str, data: bytes, options: SwaptionFile | None = None, echo: list[str] | None = None
) -> SwaptionVolatilities:
    table, problems = read_table(name, data, options), Problems()
    expiries, tenors = (
        np.array([tenor_in_years(cell) or float(cell) for cell in table.text(table.require(key)).tolist()])
        for key in ("expiry", "tenor")
    )
    volatilities = table.numbers(table.require("normal_vol"), problems)
    problems.raise_any()
    return SwaptionVolatilities(name, expiries, tenors, volatilities)
