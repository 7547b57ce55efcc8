"""The table `[model.economy]` with its files: the risk-free curve, and any swaption volatilities."""

from pydantic import Field

from scrflow.pipeline.loading.model_files import Arrays, Load, Read
from scrflow.storage.readers.curves import CurveFile, read_curve
from scrflow.tasks.actuarial.curve import Curve
from scrflow.tasks.actuarial.rates import MOST_RATE_VOLATILITY, HullWhite
from scrflow.tasks.actuarial.scenarios.source import EconomyKeys, GivenEconomy
from scrflow.tasks.keys import Keys

GROUP = "economy"


class RatesTable(Keys):
    speed: float = Field(ge=0, le=10, description="Hull-White's mean reversion, a year.")
    volatility: float = Field(ge=0, le=MOST_RATE_VOLATILITY, description="Of the short rate.")


class EconomyFiles(EconomyKeys):
    curve: CurveFile = Field(description="The risk-free curve of the base scenario.")
    rates: RatesTable = Field(description="Hull-White's `speed` and `volatility`, or the `swaptions` to fit them to.")

    def read(self, load: Load) -> Read:
        echo: list[str] = []
        curve = read_curve(self.curve.file, load("economy.curve", self.curve.file), self.curve, echo)
        return Read({GROUP: curve.to_arrays()}, echo)

    def given(self, arrays: Arrays) -> GivenEconomy:
        return GivenEconomy(self, HullWhite(Curve.from_arrays(arrays[GROUP]), self.rates.speed, self.rates.volatility))
