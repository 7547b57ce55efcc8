"""What a job can say about the file of an empirical distribution."""

from typing import Literal, TypeAlias

from pydantic import Field

from scrflow.storage.readers.samples import ScenarioFile

Meaning: TypeAlias = Literal["cumulative", "exceedance", "return-period", "weight", "equal"]


class MarginalFile(ScenarioFile):
    column: str | None = Field(
        default=None, description="The column of values. If left out, the one with the driver's name, or the only one."
    )
    probability_column: str | None = Field(
        default=None, description="The column that says how likely each value is. A usual heading needs no key."
    )
    likelihood: Meaning | None = Field(
        default=None, description="What that column holds, if its heading does not say. `equal` reads a sample."
    )
    probability_unit: Literal["fraction", "percent"] | None = Field(
        default=None, description="Whether a chance of 0.5% is written 0.005 or 0.5. Needed only if that is in doubt."
    )
    tail: Literal["upper", "lower"] = Field(
        default="upper", description="`lower` if the rare values are the low ones, as for gains or an index."
    )
    bounded: bool = Field(
        default=False, description="Accepts quantiles that stop short of the level: nothing worse lies beyond them."
    )
    occurrence: bool = Field(
        default=False, description="Accepts an occurrence curve (OEP): the driver is a year's largest event."
    )
