"""The table `[model.economy]` with its files: the risk-free curve, and any swaption volatilities."""

from typing import Self

from pydantic import Field, model_validator

from scrflow.pipeline.loading.model_files import Arrays, Load, Read
from scrflow.storage.readers.curves import CurveFile, read_curve
from scrflow.storage.readers.swaption_file import SwaptionFile, read_swaptions
from scrflow.tasks.actuarial.curve import Curve
from scrflow.tasks.actuarial.rates import MOST_RATE_VOLATILITY, HullWhite
from scrflow.tasks.actuarial.scenarios.source import EconomyKeys, GivenEconomy
from scrflow.tasks.actuarial.swaptions import Calibration, calibrate
from scrflow.tasks.keys import Keys

GROUP = "economy"
_FIT = "fit_"  # starts the names of a calibration's arrays. It is stored, since another machine may round it otherwise


class RatesTable(Keys):
    speed: float | None = Field(default=None, ge=0, le=10, description="Hull-White's mean reversion, a year.")
    volatility: float | None = Field(
        default=None, ge=0, le=MOST_RATE_VOLATILITY, description="Of the short rate: 0.008 for 80 basis points."
    )
    swaptions: SwaptionFile | None = Field(default=None, description="In place of both: volatilities to fit them to.")

    @model_validator(mode="after")
    def _stated_or_fitted(self) -> Self:
        stated = [self.speed, self.volatility]
        if stated != [None, None] if self.swaptions else None in stated:
            raise ValueError("give both `speed` and `volatility`, or else only `swaptions`")
        return self


class EconomyFiles(EconomyKeys):
    curve: CurveFile = Field(description="The risk-free curve of the base scenario.")
    rates: RatesTable = Field(description="Hull-White's `speed` and `volatility`, or the `swaptions` to fit them to.")

    def read(self, load: Load) -> Read:
        echo: list[str] = []
        curve = read_curve(self.curve.file, load("economy.curve", self.curve.file), self.curve, echo)
        if (file := self.rates.swaptions) is None:
            return Read({GROUP: curve.to_arrays()}, echo)
        fit = calibrate(curve, read_swaptions(file.file, load("economy.rates.swaptions", file.file), file, echo))
        of_fit = {_FIT + name: array for name, array in fit.to_arrays().items()}
        return Read({GROUP: curve.to_arrays() | of_fit}, echo + fit.echo, fit.warnings)

    def given(self, arrays: Arrays) -> GivenEconomy:
        curve, rates = Curve.from_arrays(arrays[GROUP]), self.rates
        if rates.speed is not None and rates.volatility is not None:
            return GivenEconomy(self, HullWhite(curve, rates.speed, rates.volatility))
        of_fit = {name.removeprefix(_FIT): array for name, array in arrays[GROUP].items() if name.startswith(_FIT)}
        fit = Calibration.from_arrays(of_fit)
        return GivenEconomy(self, HullWhite(curve, fit.speed, fit.volatility), fit)
