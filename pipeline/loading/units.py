"""The keys of model `group` that name stores and files."""

import json
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from scrflow.pipeline.loading.model_files import Arrays, Load, ModelFiles, Read
from scrflow.pipeline.loading.model_files.external import read_real_world
from scrflow.pipeline.loading.unit_copy import UnitCopy, fitted_result, run_warnings
from scrflow.pipeline.schema.balance_sheet import differ_as_currencies
from scrflow.pipeline.schema.job_file import store_location
from scrflow.pipeline.schema.order import dotted
from scrflow.pipeline.schema.tables import suggest
from scrflow.storage.readers.samples import ScenarioFile
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.capital.units import Unit
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys
from scrflow.tasks.stored import Document

_UNIT_LIMIT = 500
_SAME_BASE = 1e-6  # of the fitted range


class UnitTable(Keys):
    store: str | None = Field(default=None, min_length=1, description="A finished `guided` or `lsmc` run.")
    loss: str | None = Field(default=None, description="In place of a store: the driver that is itself the loss.")
    share: float = Field(default=1.0, gt=0, le=1, description="How much of the unit's loss is the group's.")
    drivers: dict[str, str] = Field(
        default={}, description="The group's names for the unit's drivers, as in `{ equity = \"equity_eur\" }`."
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.store is None) == (self.loss is None) or (self.loss is not None and self.drivers):
            raise ValueError("expected either a `store`, with any `drivers`, or a `loss`")
        return self

    def sources(self, copy: UnitCopy, declared: Collection[str]) -> dict[str, str]:
        """The group's driver for each of the unit's. A management parameter that the group lacks stays as it is."""
        names = [n for n in copy.fit["drivers"] if n in self.drivers or n in declared or n not in copy.fixed]
        return {name: self.drivers.get(name, name) for name in names}


def _require_horizon(stores: Mapping[str, RunStore], horizon: float) -> None:
    horizons = {name: store.manifest.job["risk"]["horizon"] for name, store in stores.items()}
    if set(horizons.values()) - {horizon}:
        listed = ", ".join(f"{name} has {years:g}" for name, years in horizons.items())
        remedy = "Fit them at one horizon" if len(set(horizons.values())) > 1 else "Set risk.horizon to theirs"
        raise InputError(
            f"model.units: losses add only at one horizon. In years, the group has {horizon:g}, {listed}. {remedy}."
        )


def _require_one_currency(stores: Mapping[str, RunStore]) -> None:
    stated = {name: store.manifest.job.get("balance_sheet", {}).get("currency") for name, store in stores.items()}
    if differ_as_currencies(*stated.values()):
        listed = ", ".join(f'{name} is in "{currency}"' for name, currency in stated.items() if currency)
        raise InputError(
            f"model.units: losses add only in one currency, and nothing is converted, but {listed}. Run the units in "
            "one, or mend their balance_sheet.currency."
        )


def _base_warnings(copy: UnitCopy, sources: Mapping[str, str], tables: Mapping[str, Any]) -> list[str]:
    bases = {name: tables.get(source, {}).get("base") for name, source in sources.items() if name in copy.base}
    return [
        f"It was run with {name} at a base of {copy.base[name]:g}, and the group's {sources[name]} has {base:g}. The "
        "gap counts as a loss or a gain in every scenario. For markets that have moved since, use what_if.moves."
        for name, base in bases.items()
        if base is not None
        and not math.isclose(base, copy.base[name], abs_tol=_SAME_BASE * float(np.ptp(copy.ranges[name])))
    ]


class GroupFiles(ModelFiles):
    units: dict[str, UnitTable] = Field(min_length=1, max_length=_UNIT_LIMIT, description="A table for each unit.")
    scenarios: ScenarioFile | None = Field(
        default=None, description="Real-world scenarios, in place of distributions and a copula."
    )

    def _stores(self, load: Load) -> dict[str, RunStore]:
        stores = {}
        for name, unit in self.units.items():
            try:
                if unit.store is not None:
                    stores[name] = RunStore.open(open_files(store_location(load.folder, unit.store.replace("\\", "/"))))
                    fitted_result(stores[name])
            except InputError as error:
                raise InputError(f"model.units.{name}.store: {error}") from None
        return stores

    def _read_unit(self, name: str, store: RunStore, tables: Mapping[str, Any], load: Load) -> tuple[Read, list[str]]:
        """With the group's drivers that it needs."""
        unit = self.units[name]
        try:
            copy = UnitCopy.of(store)
        except InputError as error:
            raise InputError(f"model.units.{name}: {error}") from None
        own, sources = copy.fit["drivers"], unit.sources(copy, tables)
        if unknown := [driver for driver in unit.drivers if driver not in own]:
            advice = suggest(unknown[0], own, "drivers of the unit")
            raise InputError(f'model.units.{name}.drivers: the unit has no driver "{unknown[0]}". {advice}')
        load.note(f"units.{name}.store", unit.store or "", copy.digest(store))
        held = "".join(f", with {driver} held at {copy.fixed[driver]:g}" for driver in own if driver not in sources)
        echo = f"{unit.store}: {100 * unit.share:g}% of unit {name}, a proxy in {', '.join(sources.values())}{held}."
        if store.manifest.job.get("balance_sheet", {}).keys() & {"add_ons", "tax", "risk_margin"}:
            echo += " Its own add-ons, tax and risk margin do not count in the group."
        warnings = [f'Unit "{name}": {text}' for text in run_warnings(store) + _base_warnings(copy, sources, tables)]
        arrays = copy.to_arrays() | {"sources": np.array(json.dumps(sources))}
        return Read({f"unit {name}": arrays}, [echo], warnings), list(sources.values())

    def read(self, parameters: dict[str, Any], load: Load) -> Read:
        stores, tables, read, needed = self._stores(load), parameters["risk_drivers"], Read({}), []
        _require_horizon(stores, parameters["horizon"])
        _require_one_currency(stores)
        for name, unit in self.units.items():
            found, drivers = self._read_unit(name, stores[name], tables, load) if unit.store else (Read({}), [])
            read, drivers = read + found, drivers if unit.loss is None else [unit.loss]
            needed += drivers
            if self.scenarios is None and (lacking := [driver for driver in drivers if driver not in tables]):
                mapping = ", or give the group's name for it in the unit's `drivers`" if unit.loss is None else ""
                raise InputError(
                    f"model.units.{name}: the group lacks its driver {', '.join(map(json.dumps, lacking))}. Add it to "
                    f"model.risk_drivers{mapping}. {suggest(lacking[0], tables, 'drivers of the group')}"
                )
        if self.scenarios is None:
            return read
        varying = [name for name in dict.fromkeys(needed) if tables.get(name, {}).get("distribution") != "fixed"]
        losses = [unit.loss for unit in self.units.values() if unit.loss]
        sample, lines = read_real_world(self.scenarios, load, varying, tables, losses=losses)
        return read + Read({"scenarios": sample.to_arrays()}, lines)

    @classmethod
    def groups(cls, parameters: dict[str, Any]) -> dict[str, list[str]]:
        keys = {name: dotted("model.units", name) for name, unit in parameters["units"].items() if unit.get("store")}
        groups = {f"unit {name}": [f"{key}.store", f"{key}.drivers", "risk.horizon"] for name, key in keys.items()}
        return groups | ({"scenarios": ["model.scenarios"]} if parameters.get("scenarios") else {})

    @classmethod
    def inner_models(cls, arrays: Callable[[], Arrays]) -> dict[str, tuple[Document, dict[str, bytes]]]:
        copies = {name: UnitCopy.from_arrays(found) for name, found in arrays().items() if name.startswith("unit ")}
        return {name: (copy.recipe, copy.inputs) for name, copy in copies.items() if copy.recipe is not None}

    def arguments(self, arrays: Arrays) -> dict[str, Any]:
        def unit(name: str, table: UnitTable) -> Unit:
            if table.loss is not None:
                return Unit(name, table.share, {"loss": table.loss})
            found = arrays[f"unit {name}"]
            return Unit(name, table.share, json.loads(found["sources"].item()), UnitCopy.from_arrays(found).fitted())

        scenarios = Sample.from_arrays(arrays["scenarios"]) if "scenarios" in arrays else None
        return {"units": [unit(name, table) for name, table in self.units.items()], "scenarios": scenarios}
