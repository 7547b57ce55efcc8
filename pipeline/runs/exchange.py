"""Tables that go to and from other software: fitting scenarios, predictions, and the proxy itself."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scrflow.pipeline.job import Job
from scrflow.pipeline.loading.recipe import build_for_design
from scrflow.pipeline.methods.findings import ProxySummary
from scrflow.pipeline.methods.planning import REPLICATES
from scrflow.pipeline.results.result import finished_run
from scrflow.pipeline.schema.tables import check
from scrflow.storage.readers.samples import ScenarioFile, read_scenarios
from scrflow.storage.readers.tables import FILE_BYTES_LIMIT
from scrflow.storage.readers.text import read_bytes
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.blocks.proxy import design_points
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.proxy.export import power_table
from scrflow.tasks.proxy.extrapolation import Outside
from scrflow.tasks.proxy.profiles import jackknife
from scrflow.tasks.proxy.regression import Proxy

_DESIGN_LIMIT, _DESIGN_ROWS = 10**8, 2**14


class Export(NamedTuple):
    headings: Sequence[str]
    rows: Iterable[Iterable[object]]
    warnings: Sequence[str] = ()


def design(job: Job) -> Export:
    """The scenarios that a space-filling run of the job would value. No file of an external model is read."""
    method = job._method
    if (count := method.fitting_scenarios()) > _DESIGN_LIMIT:
        raise InputError(f"method.outer: a file takes at most {_DESIGN_LIMIT:,} scenarios; found {count:,}.")
    model = build_for_design(job._model, job._risk.horizon, job._folder, job._files)
    try:
        ranges = Drivers.of(model).ranges
    except ModelError as error:
        raise InputError(str(error)) from error

    def rows() -> Iterator[Iterable[object]]:
        for start in range(0, count, _DESIGN_ROWS):
            some = range(start, min(start + _DESIGN_ROWS, count))
            points = design_points(ranges, method.sampler, job._seed, REPLICATES, some)
            yield from zip(range(some.start + 1, some.stop + 1), *(c.tolist() for c in points.values()), strict=True)

    return Export(["scenario", *ranges], rows())


def _stored(store: str) -> tuple[ProxySummary, list[str]]:
    """The result's `proxy`, and a warning if it failed its validation. No code of the model runs."""
    result = finished_run(RunStore.open(open_files(store)))
    if result.proxy is None:
        raise InputError(f'The store {store} holds no proxy. Name that of a run with method "lsmc".')
    passed = result.validation is None or result.validation["passed"]
    return result.proxy, [] if passed else ["This proxy failed its validation: see `scrflow status`."]


def predictions(store: str, inputs: Path, options: Mapping[str, object] | None = None) -> Export:
    """The proxy's value for each row, after the ends of its 95% jackknife interval. `options` are the file's keys."""
    found, warnings = _stored(store)
    proxy, data = Proxy.from_document(found["fit"]), read_bytes(inputs, "file of scenarios", FILE_BYTES_LIMIT)
    file = check(ScenarioFile, "", {**(options or {}), "file": str(inputs)})
    try:
        sample = read_scenarios(file, lambda _: data, proxy.basis.drivers, ids_optional=True, echo=warnings)
    except InputError as error:
        hint = "\nGive a file's key as --set KEY=VALUE." if "`" in str(error) else ""
        raise InputError(f"{error}{hint}") from None
    with np.errstate(all="ignore"):
        band = jackknife(proxy, sample.state)
    if not np.isfinite(band.value).all():
        first = sample.ids[np.isfinite(band.value).argmin()]
        raise InputError(f"{inputs}: scenario {first} is so far outside the fitted range that the proxy overflows.")
    ranges = {driver["name"]: (driver["low"], driver["high"]) for driver in found["drivers"]}
    warnings += filter(None, [Outside.of(ranges, sample.state).warning("scenarios", tolerated=0)])
    columns = (column.tolist() for column in (sample.ids, band.low, band.high, band.value))
    return Export(["scenario", "low", "high", "value"], zip(*columns, strict=True), warnings)


def proxy_table(store: str) -> Export:
    found, warnings = _stored(store)
    table = power_table(Proxy.from_document(found["fit"]))
    return Export(table.headings, table.rows(), warnings)


def scr_scenarios(store: str) -> Export:
    region = _stored(store)[0]["scr_region"]
    if region is None:
        raise InputError("--scr-region is for an external model with an SCR. Others validate by method.validation.")
    rows = enumerate(zip(*region.values(), strict=True), start=1)
    return Export(["scenario", *region], [[number, *row] for number, row in rows])
