"""Tables that go to and from other software: fitting scenarios, predictions, and the proxy itself."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from scrflow.pipeline.job import Job
from scrflow.pipeline.loading.recipe import build_for_design
from scrflow.pipeline.methods.planning import REPLICATES
from scrflow.pipeline.results.proxy_use import ProxyInUse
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


def _stored(store: str) -> ProxyInUse:
    return ProxyInUse.of(finished_run(RunStore.open(open_files(store))))


def predictions(store: str, inputs: Path, options: Mapping[str, object] | None = None) -> Export:
    """The proxy's value for each row, after the ends of its 95% jackknife interval. `options` are the file's keys."""
    found, data = _stored(store), read_bytes(inputs, "file of scenarios", FILE_BYTES_LIMIT)
    drivers, warnings = found.proxy.basis.drivers, list(found.warnings)
    file = check(ScenarioFile, "", {**(options or {}), "file": str(inputs)})
    try:
        sample = read_scenarios(file, lambda _: data, drivers, ids_optional=True, echo=warnings)
    except InputError as error:
        hint = "\nGive a file's key as --set KEY=VALUE." if "`" in str(error) else ""
        raise InputError(f"{error}{hint}") from None
    band = found.values(sample.state, sample.ids.tolist(), str(inputs))
    warnings += found.warnings_on(sample.state, band)
    columns = (column.tolist() for column in (sample.ids, band.low, band.high, band.value))
    return Export(["scenario", "low", "high", "value"], zip(*columns, strict=True), warnings)


def proxy_table(store: str) -> Export:
    table = (found := _stored(store)).table()
    return Export(table.headings, table.rows(), found.warnings)


def scr_scenarios(store: str) -> Export:
    region = (summary := _stored(store).summary)["scr_region"]
    if region is None and "scr" in summary:
        raise InputError('--scr-region is for method "lsmc". This run has valued scenarios near its SCR already.')
    if region is None:
        raise InputError("--scr-region is for an external model with an SCR. Others validate by method.validation.")
    rows = enumerate(zip(*region.values(), strict=True), start=1)
    return Export(["scenario", *region], [[number, *row] for number, row in rows])
