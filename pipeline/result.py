"""The result of a run."""

import dataclasses
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scrflow.pipeline.summary import brief, summary
from scrflow.pipeline.tables import from_json, suggest
from scrflow.storage.files import open_files
from scrflow.storage.store import RunStore
from scrflow.tasks.errors import InputError

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """The fields are those of `--json`. What does not apply is None. A loss is positive; intervals are 95%."""

    scr: float | None = None
    interval: tuple[float, float] | None = None
    expected_shortfall: float | None = None
    expected_shortfall_interval: tuple[float, float] | None = None
    value0: float | None = None
    value0_standard_error: float | None = None
    inner_bias: float | None = None
    exact_scr: float | None = None
    exact_expected_shortfall: float | None = None
    threshold: float | None = None
    exceedance_probability: float | None = None
    exceedance_interval: tuple[float, float] | None = None
    tolerance_met: bool | None = None
    loss_distribution: dict[str, list[float]] | None = None
    tail_scenario: list[dict[str, Any]] | None = None
    convergence: list[dict[str, float]] | None = None
    levels: list[dict[str, Any]] | None = None
    level_rates: dict[str, float] | None = None
    groups: list[dict[str, Any]] | None = None
    value_distribution: dict[str, float] | None = None
    metamodel: dict[str, Any] | None = None
    proxy: dict[str, Any] | None = None
    validation: dict[str, Any] | None = None
    what_if: list[dict[str, Any]] | None = None
    figures: dict[str, float] | None = None
    mean: float | None = None
    mean_interval: tuple[float, float] | None = None
    variance: float | None = None
    standard_error: float | None = None
    evaluations: int | None = None
    exact_mean: float | None = None
    default_probability: float | None = None
    projection: dict[str, list[float]] | None = None
    effective_dimension: dict[str, Any] | None = None
    interval_covers: list[str] = field(default_factory=list)
    interval_omits: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    model: str
    method: str
    level: float | None = None
    horizon: float | None = None
    outer: int | None = None
    inner: int | None = None
    inner_paths: int | None = None
    blocks_computed: int
    blocks_reused: int
    seconds: float
    store: str

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {k: list(v) if isinstance(v, tuple) else v for k, v in dataclasses.asdict(self).items()}

    @classmethod
    def _stored(cls, store: RunStore) -> "Result | None":
        if store.manifest.result is None:
            return None
        found: dict[str, Any] = {
            k: tuple(v) if v and k.endswith("interval") else v for k, v in store.manifest.result.items()
        }
        return dataclasses.replace(cls(**found), store=store.files.location)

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

        from scrflow.pipeline.scratch import keep_until_exit

        store = RunStore.open(open_files(self.store))
        used = [found for found in store.stages() if store.manifest.wanted[found.name]]
        name = stage or max(used, key=lambda s: (s.name == self.method, s.source != "today", s.inner_paths)).name
        found = store.stage(name)
        if found is None:
            raise InputError(f"The store has no stage {name!r}. {suggest(name, store.manifest.stages, 'stages')}")
        unfinished = not store.blocks(found).recorded().issuperset(store.wanted_blocks(found))
        if unfinished or store.damaged_files((f"{name}/",)) or any(store.damaged_blocks(found)):
            raise InputError(f"The stage {name!r} is incomplete or damaged. `scrflow resume {self.store}` mends it.")
        keep_until_exit(self.store)
        dataset: xarray.Dataset = xarray.open_zarr(self.store, group=name)
        return dataset.isel(scenario=slice(store.manifest.wanted[name]))

    def plots(self) -> "dict[str, Figure]":
        """The report's plots by name, as new matplotlib figures."""
        from scrflow.pipeline.report.chapters import plots

        return plots(self)

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        csv: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Write the HTML report, by default beside the store, and return its path. `csv` is a folder for its tables.

        An earlier report is replaced, and any other file only with `overwrite`.
        """
        from scrflow.pipeline.report.writing import store_holding, write_report

        return write_report(self, store_holding(self), path, csv, overwrite=overwrite)[0]

    def __repr__(self) -> str:
        return f"<Result: {brief(self)}>"

    def _repr_html_(self) -> str:
        from scrflow.pipeline.report.templates import notebook_view

        return notebook_view(self)

    def __str__(self) -> str:
        return summary(self)
