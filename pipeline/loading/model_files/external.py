"""The files of model `external`: valued scenarios to fit and to validate on, and real-world scenarios."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from scrflow.pipeline.loading.model_files import Arrays, Load, ModelFiles, Read
from scrflow.pipeline.loading.model_files.economy import EconomyFiles
from scrflow.pipeline.schema.corrections import wrong_tail
from scrflow.storage.readers import samples
from scrflow.storage.readers.samples import (
    SampleFiles,
    ScenarioFile,
    ValuedSample,
    read_fitting,
    read_scenarios,
    read_valued,
)
from scrflow.storage.readers.samples.doubts import Origin, review, review_scenarios
from scrflow.storage.readers.samples.funds import Expected
from scrflow.storage.readers.samples.ids import id_key
from scrflow.storage.readers.samples.items import check_layout
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.layout import AnswerLayout, Breakdown, label_key

_CHECKED = "is_checked"  # beside the fitting arrays of a store; formats 1 and 2 took every value on trust


class ValidationFiles(SampleFiles):
    name: str | None = Field(default=None, min_length=1, description="Of a validation set. Its `inputs` if left out.")

    @property
    def label(self) -> str:
        return self.name or self.inputs.file


def _loader(key: str, files: SampleFiles, load: Load) -> samples.Load:
    keys = {file.file: part for part, file in vars(files).items() if isinstance(file, ScenarioFile)}
    return lambda name: load(f"{key}.{keys[name]}", name)


def read_real_world(
    file: ScenarioFile,
    load: Load,
    drivers: Sequence[str],
    declared: Collection[str] = (),
    *,
    vouched: Collection[str | int] | None = None,
    losses: Collection[str] = (),
) -> tuple[Sample, list[str]]:
    """The scenarios of the key `scenarios`, and lines that say what was read. `declared` are all the job's drivers.

    `vouched` is None if the model has no such key. `losses` are the drivers that are themselves a loss.
    """
    notes: list[str] = []
    sample = read_scenarios(file, lambda name: load("scenarios", name), drivers, other_drivers=declared, echo=notes)
    return sample, [
        f"{file.file}: {len(sample):,} equally likely real-world scenarios of {', '.join(drivers)}.",
        *notes,
        *review_scenarios(sample, file.file, vouched, losses),
    ]


class ExternalFiles(ModelFiles):
    may_change = frozenset(
        {"validation", "exchange", "max_rows", "licences", "timeout", "retries"}
        | {"vouched", "corrections", "harmless_changes"}
    )

    economy: EconomyFiles | None = Field(
        default=None, description="The scenario files that go with each request, if the software reads them."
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
        check_layout(_layout(parameters), [*parameters.get("risk_drivers", {}), *(parameters.get("drivers") or ())])
        self._check_the_economy(parameters)
        if self.fitting is None and not _takes_requests(parameters):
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
            read, drivers, funds = Read({}), list(tables), Breakdown()
        else:
            read, funds = self._valued(self.fitting, parameters, load)
            drivers = read.arrays["fitting"]["drivers"].tolist()
        vouched = parameters.get("vouched") or ()
        if self.scenarios is not None:
            varying = [name for name in drivers if name not in fixed]
            sample, lines = read_real_world(self.scenarios, load, varying, tables, vouched=vouched)
            read = Read(read.arrays | {"scenarios": sample.to_arrays()}, read.echo + lines, read.warnings)
        if vouched and not _takes_requests(parameters):
            names = [*funds.funds, *(line.label for line in _layout(parameters).lines(funds) if line.fund)]
            of_funds = set(map(label_key, names))
            self._require_known([own for own in vouched if label_key(str(own)) not in of_funds], read.arrays)
        return self.economy.read(load) + read if self.economy else read

    def _check_the_economy(self, parameters: dict[str, Any]) -> None:
        command = parameters.get("command") or ()
        is_named = any("{scenarios}" in part for part in command)
        if self.economy is None and is_named:
            raise InputError('model.command: "{scenarios}" stands for a file of [model.economy], and there is none.')
        if self.economy is not None and not _takes_requests(parameters):
            raise InputError("model.economy applies to requests. Give model.command or model.exchange too.")
        if self.economy is not None and command and not is_named:
            raise InputError(
                'model.command: no argument holds "{scenarios}", which stands for the path of the scenario file.'
            )

    @classmethod
    def groups(cls, parameters: dict[str, Any]) -> dict[str, list[str]]:
        read_with = ["model.items", "model.by", "model.simulation", "model.drivers"]
        groups = {"fitting": ["model.fitting", *read_with]} if parameters.get("fitting") else {}
        groups |= {f"validation {i}": [f"model.validation.{i}"] for i in range(len(parameters.get("validation", ())))}
        return groups | {key: [f"model.{key}"] for key in ("scenarios", "economy") if parameters.get(key)}

    def _require_known(self, vouched: Collection[str | int], arrays: Arrays) -> None:
        """Without requests, `vouched` can mean only these files."""
        valued = [part for of in (self.fitting, *self.validation) if of for part in (of.inputs, of.results)]
        files = [part.file for part in (self.scenarios, *valued) if part]
        ids = [name for found in arrays.values() for name in found["ids"].tolist()]
        known = {id_key(name) for name in (*ids, *files, "value0")}
        if unknown := [name for name in vouched if id_key(str(name)) not in known]:
            raise InputError(f'model.vouched: none of the files of scenarios has the id or the name "{unknown[0]}".')

    def _valued(self, of_fit: SampleFiles, parameters: dict[str, Any], load: Load) -> tuple[Read, Breakdown]:
        notes: list[str] = []
        expected = Expected(_layout(parameters), vouched=[str(name) for name in parameters.get("vouched") or ()])
        fitting = read_fitting(of_fit, _loader("fitting", of_fit, load), parameters.get("drivers"), notes, expected)
        arrays, sets, warnings = {"fitting": fitting.to_arrays() | {_CHECKED: np.array(True)}}, [fitting], []
        echo = [f"{of_fit.inputs.file}: {len(fitting):,} fitting scenarios of {', '.join(fitting.drivers)}."]
        for i, files in enumerate(self.validation):
            funds = next((sample.funds for sample in sets if sample.funds), ())
            expected = replace(expected, known=Breakdown(funds), may_add=not funds)
            sample = read_valued(files, _loader(f"validation.{i}", files, load), fitting.drivers, notes, expected)
            sets.append(sample)
            arrays[f"validation {i}"] = sample.to_arrays()
            noise = "taken as exact" if sample.standard_errors is None else "with standard errors"
            echo.append(f"{files.inputs.file}: {len(sample):,} validation points, {noise}.")
            if repeated := len(_rows(sample) & _rows(fitting)):
                warnings.append(
                    f'Validation set "{files.label}" is not out of sample: {repeated:,} of its points are fitting '
                    "scenarios, with the same values. Value other points."
                )
        if not _takes_requests(parameters):
            _require_use(sets, parameters)
        vouched = _review([(sample, sample.origin) for sample in sets], parameters)
        return Read(arrays, echo + notes + vouched, warnings), Breakdown(max(sample.funds for sample in sets))

    @classmethod
    def check_stored(cls, parameters: dict[str, Any], arrays: Callable[[], Arrays]) -> list[str]:
        """Where software corrects the proxy, its answers are dear and decide the SCR, so the store goes on."""
        tail = wrong_tail(parameters)
        if _takes_requests(parameters):
            return [tail] if tail else []
        if tail:
            raise InputError(tail)
        if _CHECKED not in (found := arrays())["fitting"]:
            files = cls.model_validate({key: parameters[key] for key in ("fitting", "validation") if key in parameters})
            groups = {"fitting": files.fitting} | {f"validation {i}": of for i, of in enumerate(files.validation)}
            named = [(Sample.from_arrays(found[g]), (of.results or of.inputs).file) for g, of in groups.items() if of]
            _review([(sample, Origin.in_a_store(name, sample)) for sample, name in named], parameters)
        return []

    def arguments(self, arrays: Arrays) -> dict[str, Any]:
        found = {group: Sample.from_arrays(parts) for group, parts in arrays.items() if group != "economy"}
        others = {"scenarios": found.get("scenarios"), "economy": self.economy and self.economy.given(arrays)}
        if "fitting" not in found:
            return others
        return others | {
            "fitting": found["fitting"],
            "drivers": list(found["fitting"].drivers),
            "validation": {files.label: found[f"validation {i}"] for i, files in enumerate(self.validation)},
        }


def _layout(parameters: dict[str, Any]) -> AnswerLayout:
    return AnswerLayout(parameters.get("items"), parameters.get("by"), parameters.get("simulation"))


def _takes_requests(parameters: dict[str, Any]) -> bool:
    return bool(parameters.get("command") or parameters.get("exchange"))


def _require_use(sets: Sequence[ValuedSample], parameters: dict[str, Any]) -> None:
    """Without requests, these keys can mean only these files."""
    used = {key for sample in sets for key in sample.keys}
    for key, heading in _layout(parameters).label_columns.items():
        if key not in used:
            raise InputError(f'model.{key}: no file of values has a column "{heading}". Correct or remove the key.')
    if parameters.get("items") and "items" not in used:
        raise InputError(
            "model.items would have no effect, since value_column names another column, which is read as own funds. "
            "Name that column in model.items, and remove value_column."
        )


def _review(sets: Sequence[tuple[Sample, Origin]], parameters: dict[str, Any]) -> list[str]:
    """Beside software, the files may be last quarter's, so their value at the base need not be today's."""
    tables = {} if _takes_requests(parameters) else parameters.get("risk_drivers", {})
    base = {name: table["base"] for name, table in tables.items() if table.get("base") is not None}
    return review(sets, parameters.get("value0"), base, parameters.get("vouched", ()))


def _rows(sample: Sample) -> set[tuple[float, float]]:
    """The first driver and the value, which together tell a scenario from any other."""
    assert sample.values is not None
    return set(zip(sample.inputs[0].tolist(), sample.values.tolist(), strict=True))
