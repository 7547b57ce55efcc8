"""The files of model `external`: valued scenarios to fit and to validate on, and real-world scenarios."""

from collections.abc import Sequence
from typing import Any

from pydantic import Field, field_validator

from scrflow.pipeline.model_files import Arrays, Load, ModelFiles, Read
from scrflow.storage import samples
from scrflow.storage.samples import SampleFiles, read_fitting, read_scenarios, read_valued
from scrflow.storage.tables import TableFile
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.sample import Sample


class ValidationFiles(SampleFiles):
    name: str | None = Field(default=None, min_length=1, description="Of a validation set. Its `inputs` if left out.")

    @property
    def label(self) -> str:
        return self.name or self.inputs.file


def _loader(key: str, files: SampleFiles, load: Load) -> samples.Load:
    keys = {file.file: part for part, file in vars(files).items() if isinstance(file, TableFile)}
    return lambda name: load(f"{key}.{keys[name]}", name)


def read_real_world(file: TableFile, load: Load, drivers: Sequence[str]) -> tuple[Sample, str]:
    """The scenarios of the key `scenarios`, and a line that says what was read."""
    sample = read_scenarios(file, lambda name: load("scenarios", name), drivers)
    return sample, f"{file.file}: {len(sample):,} equally likely real-world scenarios of {', '.join(drivers)}."


class ExternalFiles(ModelFiles):
    fitting: SampleFiles | None = Field(default=None, description="The valued fitting scenarios. A run needs them.")
    validation: list[ValidationFiles] = Field(default=[], description="Sets of full valuations, out of sample.")
    scenarios: TableFile | None = Field(
        default=None, description="Real-world scenarios, in place of distributions and a copula."
    )

    @field_validator("validation", mode="before")
    @classmethod
    def _one_set_alone(cls, value: object) -> object:
        return [value] if isinstance(value, str | dict) else value

    def read(self, parameters: dict[str, Any], load: Load) -> Read:
        if self.fitting is None:
            raise InputError(
                'model.fitting: missing. Name the valued scenarios, as in fitting = { inputs = "design.csv", '
                'results = "results.csv" }. `scrflow design JOB --out design.csv` writes scenarios to value.'
            )
        labels = [files.label for files in self.validation]
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise InputError(f'model.validation: two sets are called "{twice[0]}". Give each its own `name`.')
        fitting = read_fitting(self.fitting, _loader("fitting", self.fitting, load), parameters.get("drivers"))
        arrays, warnings = {"fitting": fitting.to_arrays()}, []
        echo = [f"{self.fitting.inputs.file}: {len(fitting):,} fitting scenarios of {', '.join(fitting.drivers)}."]
        for i, files in enumerate(self.validation):
            sample = read_valued(files, _loader(f"validation.{i}", files, load), fitting.drivers)
            arrays[f"validation {i}"] = sample.to_arrays()
            noise = "taken as exact" if sample.standard_errors is None else "with standard errors"
            echo.append(f"{files.inputs.file}: {len(sample):,} validation points, {noise}.")
            if repeated := len(_rows(sample) & _rows(fitting)):
                warnings.append(
                    f'Validation set "{files.label}" is not out of sample: {repeated:,} of its points are fitting '
                    "scenarios, with the same values. Value other points."
                )
        if self.scenarios is not None:
            tables = parameters.get("risk_drivers", {})
            varying = [name for name in fitting.drivers if tables.get(name, {}).get("distribution") != "fixed"]
            sample, line = read_real_world(self.scenarios, load, varying)
            arrays["scenarios"], echo = sample.to_arrays(), [*echo, line]
        return Read(arrays, echo, warnings)

    def arguments(self, arrays: Arrays) -> dict[str, Any]:
        found = {group: Sample.from_arrays(parts) for group, parts in arrays.items()}
        return {
            "fitting": found["fitting"],
            "drivers": list(found["fitting"].drivers),
            "validation": {files.label: found[f"validation {i}"] for i, files in enumerate(self.validation)},
            "scenarios": found.get("scenarios"),
        }


def _rows(sample: Sample) -> set[tuple[float, float]]:
    """The first driver and the value, which together tell a scenario from any other."""
    assert sample.values is not None
    return set(zip(sample.inputs[0].tolist(), sample.values.tolist(), strict=True))
