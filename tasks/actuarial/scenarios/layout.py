"""How a file of economic scenarios is laid out."""

from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from scrflow.tasks.actuarial.scenarios.economy import Economy
from scrflow.tasks.keys import Keys


class ScenarioLayout(Keys):
    terms: list[float] = Field(default=[1.0, 10.0], description="In years, of the bonds whose prices are written.")
    layout: Literal["long"] = Field(default="long", description="A row for each simulation and time.")

    def check_against(self, economy: Economy, drivers: Sequence[str]) -> None:
        """Raises an InputError if it cannot lay out this economy."""
