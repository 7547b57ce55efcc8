"""The result of a run."""

import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.scratch import keep_until_exit
from scrflow.pipeline.results.summary import brief, summary
from scrflow.pipeline.schema.tables import suggest
from scrflow.pipeline.schema.values import from_json
from scrflow.storage.store.files import open_files
from scrflow.storage.store.layout import array_names
from scrflow.storage.store.run_store import RunStore
from scrflow.storage.writers.csv_writer import csv_text
from scrflow.storage.writers.user_files import write_csv
from scrflow.tasks.errors import InputError

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from scrflow.tasks.arrays import Floats

_OF_ONE_COMMAND = ("blocks_computed", "blocks_reused", "seconds", "slots", "utilisation", "store")


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(ResultFields):
    """The fields are those of `--json`. What does not apply is None. A loss is positive; intervals are 95%."""

    @property
    def job(self) -> dict[str, Any]:
        """The tables of the job that the store last ran, with every default filled in."""
        tables: dict[str, Any] = from_json(RunStore.open(open_files(self.store)).manifest.job)
        return tables

    def dataset(self, stage: str | None = None) -> "xarray.Dataset":
        """A stage's `values(scenario, inner, policy)` and state, once every chunk has been checked.

        The default is the stage named after the method, or else the one with the most paths. Arrays are read lazily.
        """
        import xarray

        store = RunStore.open(open_files(self.store))
        stages = store.live_stages()
        used = [name for name, found in stages.items() if store.manifest.wanted[found.name]]
        stage = stage or max(used, key=lambda n: (n == self.method, stages[n].source != "today", stages[n].inner_paths))
        if (found := stages.get(stage) or store.stage(stage)) is None:
            raise InputError(f"The store has no stage {stage!r}. {suggest(stage, stages, 'stages')}")
        name = found.name
        unfinished = not store.blocks(found).recorded().issuperset(store.wanted_blocks(found))
        if unfinished or store.damaged_files((f"{name}/",)) or any(store.damaged_blocks(found)):
            raise InputError(f"The stage {name!r} is incomplete or damaged. `scrflow resume {self.store}` mends it.")
        keep_until_exit(self.store)
        dataset: xarray.Dataset = xarray.open_zarr(self.store, group=name)
        entries = array_names(found, [*(entry for entry in found.state if entry not in found.bundled), *found.bundled])
        for column, entry in enumerate(found.bundled):
            dataset[entries[entry]] = dataset["state"].isel(entry=column, drop=True).assign_attrs(long_name=entry)
        return dataset.isel(scenario=slice(store.manifest.wanted[name]))

    def plots(self) -> "dict[str, Figure]":
        """The report's plots by name, as new matplotlib figures."""
        from scrflow.pipeline.results.report.chapters import plots

        return plots(self)

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        csv: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Write the report and return its path: a workbook if `path` ends in .xlsx, or else an HTML page.

        The default is a page beside the store. `csv` is a folder for its tables. An earlier report is replaced, but an
        edited workbook or any other file only with `overwrite`.
        """
        from scrflow.pipeline.results.report.page import contents
        from scrflow.pipeline.results.report.writing import write_report

        store = store_holding(self)
        return write_report(lambda: contents(self, store), store, path, csv, overwrite=overwrite)[0]

    def predict(self, scenarios: Mapping[str, Any]) -> "Floats":
        """The proxy's value at the horizon in each scenario.

        `scenarios` may be a pandas DataFrame. Every driver needs a list of numbers, or one number for all scenarios.
        """
        from scrflow.pipeline.results.proxy_use import ProxyInUse

        found = ProxyInUse.of(self)
        band = found.values(state := found.state(scenarios))
        for text in found.warnings + found.warnings_on(state, band):
            warnings.warn(text, stacklevel=2)
        return band.value

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the proxy as a CSV table for a spreadsheet. Other content is replaced only with `overwrite`."""
        from scrflow.pipeline.results.proxy_use import ProxyInUse

        table, path = (found := ProxyInUse.of(self)).table(), Path(path).expanduser()
        write_csv(path, csv_text(table.headings, table.rows()), overwrite=overwrite, option="overwrite=True")
        for text in found.warnings:
            warnings.warn(text, stacklevel=2)
        return path

    def __repr__(self) -> str:
        return f"<Result: {brief(self)}>"

    def _repr_html_(self) -> str:
        from scrflow.pipeline.results.report.templates import notebook_view

        return notebook_view(self)

    def __str__(self) -> str:
        return summary(self)


def finished_run(store: RunStore) -> Result:
    fields = store.finished_result() | {"store": store.files.location}
    found: dict[str, Any] = {k: tuple(v) if v and k.endswith("interval") else v for k, v in fields.items()}
    return Result(**found)


def store_holding(result: Result) -> RunStore:
    """The audit trail comes from the store, so it must still be that of these figures."""

    def findings(found: Result) -> str:
        return json.dumps(found.to_dict() | dict.fromkeys(_OF_ONE_COMMAND), sort_keys=True)

    store = RunStore.open(open_files(result.store))
    if findings(finished_run(store)) != findings(result):
        raise InputError(f"The store {result.store} now holds another result. Take that one, from `open_run`.")
    return store
