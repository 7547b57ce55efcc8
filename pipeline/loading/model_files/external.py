"""The files of model `external`: valued scenarios to fit and to validate on, and real-world scenarios."""

from collections.abc import Sequence
from typing import Any

from pydantic import Field, field_validator

from scrflow.pipeline.loading.model_files import Arrays, Load, ModelFiles, Read
from scrflow.storage import samples
from scrflow.storage.samples import SampleFiles, ScenarioFile, read_fitting, read_scenarios, read_valued
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.errors import InputError


class ValidationFiles(SampleFiles):
    name: str | None = Field(default=None, min_length=1, description="Of a validation set. Its `inputs` if left out.")

    @property
    def label(self) -> str:
        return self.name or self.inputs.file


def _loader(key: str, files: SampleFiles, load: Load) -> samples.Load:
    keys = {file.file: part for part, file in vars(files).items() if isinstance(file, ScenarioFile)}
    return lambda name: load(f"{key}.{keys[name]}", name)


def read_real_world(file: ScenarioFile, load: Load, drivers: Sequence[str]) -> tuple[Sample, list[str]]:
    """The scenarios of the key `scenarios`, and lines that say what was read."""
    notes: list[str] = []
    sample = read_scenarios(file, lambda name: load("scenarios", name), drivers, echo=notes)
    return sample, [
        f"{file.file}: {len(sample):,} equally likely real-world scenarios of {', '.join(drivers)}.",
        *notes,
    ]


class ExternalFiles(ModelFiles):
    may_change = frozenset(
        {"validation", "exchange", "max_rows", "licences", "timeout", "retries"}
        | {"vouched", "corrections", "harmless_changes"}
    )

    fitting: SampleFiles | None = Field(
        default=None, description="The valued fitting scenarios. Without `command` or `exchange`, a run needs them."
    )
    validation: list[ValidationFiles] = Field(default=[], description="Sets of full valuations, out of sample.")
    scenarios: ScenarioFile | None = Field(
        default=None, description="Real-world scenarios, in place of distributions and a copula."
    )

    @field_validator("validation", mode="before")
    @classmethod
    def _one_set_alone(cls, value: object) -> object:
        return [value] if isinstance(value, str | dict) else value

    def read(self, parameters: dict[str, Any], load: Load) -> Read:
        takes_requests = parameters.get("command") or parameters.get("exchange")
        if self.fitting is None and not takes_requests:
            raise InputError(
                'model.fitting: missing. Name the valued scenarios, as in fitting = { inputs = "design.csv", '
                'results = "results.csv" }. `scrflow design JOB --out design.csv` writes scenarios to value. Or let '
                "scrflow ask your software for them, by model.command or model.exchange."
            )
        if self.fitting is None and self.validation:
            raise InputError(
                "model.validation tests a proxy that is fitted to model.fitting. To have validation points "
                'requested, set method.validation with method "lsmc".'
            )
        labels = [files.label for files in self.validation]
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise InputError(f'model.validation: two sets are called "{twice[0]}". Give each its own `name`.')
        tables = parameters.get("risk_drivers", {})
        fixed = {name for name, table in tables.items() if table.get("distribution") == "fixed"}
        if self.fitting is None:
            read, drivers = Read({}), list(tables)
        else:
            read = self._valued(self.fitting, parameters.get("drivers"), load)
            drivers = read.arrays["fitting"]["drivers"].tolist()
        if self.scenarios is None:
            return read
        sample, lines = read_real_world(self.scenarios, load, [name for name in drivers if name not in fixed])
        return Read(read.arrays | {"scenarios": sample.to_arrays()}, read.echo + lines, read.warnings)

    def _valued(self, of_fit: SampleFiles, drivers: Sequence[str] | None, load: Load) -> Read:
        notes: list[str] = []
        fitting = read_fitting(of_fit, _loader("fitting", of_fit, load), drivers, notes)
        arrays, warnings = {"fitting": fitting.to_arrays()}, []
        echo = [f"{of_fit.inputs.file}: {len(fitting):,} fitting scenarios of {', '.join(fitting.drivers)}."]
        for i, files in enumerate(self.validation):
            sample = read_valued(files, _loader(f"validation.{i}", files, load), fitting.drivers, notes)
            arrays[f"validation {i}"] = sample.to_arrays()
            noise = "taken as exact" if sample.standard_errors is None else "with standard errors"
            echo.append(f"{files.inputs.file}: {len(sample):,} validation points, {noise}.")
            if repeated := len(_rows(sample) & _rows(fitting)):
                warnings.append(
                    f'Validation set "{files.label}" is not out of sample: {repeated:,} of its points are fitting '
                    "scenarios, with the same values. Value other points."
                )
        return Read(arrays, echo + notes, warnings)

    def arguments(self, arrays: Arrays) -> dict[str, Any]:
        found = {group: Sample.from_arrays(parts) for group, parts in arrays.items()}
        if "fitting" not in found:
            return {"scenarios": found.get("scenarios")}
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
