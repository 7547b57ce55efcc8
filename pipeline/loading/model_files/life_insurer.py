"""The files of model `life-insurer`: a risk-free curve, a life table and real-world scenarios."""

from typing import Any

from pydantic import Field

from scrflow.pipeline.loading.model_files import Arrays, Load, ModelFiles, Read
from scrflow.pipeline.loading.model_files.external import read_real_world
from scrflow.storage.readers.curves import CurveFile, read_curve
from scrflow.storage.readers.life_table_file import MortalityFile, read_life_table
from scrflow.storage.readers.samples import ScenarioFile
from scrflow.tasks.actuarial.curve import Curve
from scrflow.tasks.actuarial.life_table import LifeTable
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.models.life_insurer.model import LifeInsurer


class LifeInsurerFiles(ModelFiles):
    curve: CurveFile | None = Field(default=None, description="The risk-free curve. A built-in one if left out.")
    life_table: MortalityFile | None = Field(default=None, description="Makeham's law for men if left out.")
    scenarios: ScenarioFile | None = Field(
        default=None, description="Real-world scenarios of the drivers that are not fixed, for method `lsmc`."
    )

    def read(self, parameters: dict[str, Any], load: Load) -> Read:
        arrays: Arrays = {}
        echo: list[str] = []
        if self.curve is not None:
            curve = read_curve(self.curve.file, load("curve", self.curve.file), self.curve, echo)
            arrays["curve"] = curve.to_arrays()
        if (file := self.life_table) is not None:
            table, lines = read_life_table(file.file, load("life_table", file.file), file)
            arrays["life_table"] = table.to_arrays()
            echo += lines
        if self.scenarios is not None:
            drivers = LifeInsurer.model_validate(parameters).driver_space.drivers
            sample, lines = read_real_world(
                self.scenarios, load, [d.name for d in drivers if d.distribution != "fixed"]
            )
            arrays["scenarios"] = sample.to_arrays()
            echo += lines
        return Read(arrays, echo)

    def arguments(self, arrays: Arrays) -> dict[str, Any]:
        curve, table, scenarios = map(arrays.get, ("curve", "life_table", "scenarios"))
        return {
            "curve": curve and Curve.from_arrays(curve),
            "life_table": table and LifeTable.from_arrays(table),
            "scenarios": scenarios and Sample.from_arrays(scenarios),
        }
