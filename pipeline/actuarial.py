"""Curves, market models, risk drivers and life tables for users' own models. The names in `__all__` are public."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from scrflow.pipeline.loading import echo
from scrflow.pipeline.schema.tables import Schema, check
from scrflow.pipeline.schema.values import plain
from scrflow.storage.readers.text import read_bytes
from scrflow.tasks.actuarial.curve import Curve
from scrflow.tasks.actuarial.life_table import OLD_AGE, LifeTable, LifeTableExtract, makeham_table
from scrflow.tasks.actuarial.market import Market, black_put
from scrflow.tasks.actuarial.rates import Cir, HullWhite, Vasicek
from scrflow.tasks.actuarial.scenarios.generator import ScenarioGenerator
from scrflow.tasks.actuarial.swaptions import (
    Calibration,
    SwaptionVolatilities,
    calibrate,
    normal_volatility,
    swaption_price,
)
from scrflow.tasks.drivers.copula import CopulaTable
from scrflow.tasks.drivers.driver import DriverTable
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError

__all__ = [
    "Cir",
    "Curve",
    "HullWhite",
    "LifeTable",
    "Market",
    "ScenarioGenerator",
    "SwaptionVolatilities",
    "Vasicek",
    "black_put",
    "calibrate_hull_white",
    "driver_space",
    "makeham_table",
    "normal_volatility",
    "read_curve",
    "read_life_table",
    "read_swaptions",
    "swaption_price",
]

_TABLE_LIMIT_BYTES = 2**28

Found = TypeVar("Found")


def read_life_table(path: str | os.PathLike[str], **options: Any) -> LifeTable:
    """From any file that a built-in model could read. `options` are the keys of a life table in a job file."""
    from scrflow.storage.readers import life_table_file

    file = Path(path)
    layout = check(life_table_file.MortalityFile, "read_life_table", options | {"file": file.name})
    data = read_bytes(file, "life table", _TABLE_LIMIT_BYTES)
    table, lines = life_table_file.read_life_table(file.name, data, layout)
    echo.note(echo.Reading(str(file), data, lines))
    is_whole = table.last_age >= OLD_AGE or table.qx.max() == 1
    return table if is_whole else LifeTableExtract(table.name, table.first_age, table.qx)


def _read(
    path: str | os.PathLike[str],
    options: dict[str, Any],
    caller: str,
    what: str,
    schema: type[Schema],
    reader: Callable[[str, bytes, Schema, list[str]], Found],
) -> Found:
    """The `reader` adds lines to the echo. Messages name the `caller` for a key, and `what` for the file."""
    file, lines = Path(path), list[str]()
    layout = check(schema, caller, options | {"file": file.name})
    data = read_bytes(file, what, _TABLE_LIMIT_BYTES)
    found = reader(file.name, data, layout, lines)
    echo.note(echo.Reading(str(file), data, lines))
    return found


def read_curve(path: str | os.PathLike[str], **options: Any) -> Curve:
    """From any file that a built-in model could read. `options` are the keys of a curve in a job file."""
    from scrflow.storage.readers import curves

    return _read(path, options, "read_curve", "curve", curves.CurveFile, curves.read_curve)


def read_swaptions(path: str | os.PathLike[str], **options: Any) -> SwaptionVolatilities:
    """Normal volatilities at the money, from a grid or in long form. `options` are the file's keys in a job."""
    from scrflow.storage.readers import swaption_file

    what = "file of swaption volatilities"
    return _read(path, options, "read_swaptions", what, swaption_file.SwaptionFile, swaption_file.read_swaptions)


@dataclass(frozen=True, eq=False)
class HullWhiteFit(Calibration):
    """A calibration, with the model that it gives."""

    rates: HullWhite


def calibrate_hull_white(curve: Curve, swaptions: SwaptionVolatilities) -> HullWhiteFit:
    """Hull-White on `curve`, fitted to the swaptions' prices. A poor fit gives a Python warning."""
    if not (isinstance(curve, Curve) and isinstance(swaptions, SwaptionVolatilities)):
        raise TypeError(
            "calibrate_hull_white: expected the results of read_curve and read_swaptions; "
            f"found {type(curve).__name__} and {type(swaptions).__name__}."
        )
    fit = calibrate(curve, swaptions)
    for line in fit.warnings:
        warnings.warn(line, stacklevel=2)
    return HullWhiteFit(**vars(fit), rates=HullWhite(curve, fit.speed, fit.volatility))


def driver_space(risk_drivers: Mapping[str, Mapping[str, Any]], copula: Mapping[str, Any] | None = None) -> DriverSpace:
    """Risk drivers and their dependence, from the tables of those names in a job file."""
    if not isinstance(risk_drivers, Mapping) or not risk_drivers:
        raise InputError('risk_drivers: expected a table for each driver, such as {"lapse": {"base": 1.0, ...}}.')
    tables = {name: check(DriverTable, f"risk_drivers.{name}", keys) for name, keys in plain(risk_drivers).items()}
    return DriverSpace.of(tables, check(CopulaTable, "copula", plain(copula or {})))
