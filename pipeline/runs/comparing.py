"""Compares two finished runs."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from scrflow.pipeline.loading.listing import recipe_to_run
from scrflow.pipeline.loading.own_model.watched import unshipped
from scrflow.pipeline.loading.recipe import build
from scrflow.pipeline.loading.stored_proxy import gap_warning, no_proxy
from scrflow.pipeline.methods.findings import Step
from scrflow.pipeline.methods.loss_model import LossModel, Start
from scrflow.pipeline.questions.compare import Bridge
from scrflow.pipeline.results.compared import Compared, Difference, Kind
from scrflow.pipeline.results.comparison import Comparison
from scrflow.pipeline.results.result import Result, finished_run
from scrflow.pipeline.runs.fingerprint import with_new_defaults
from scrflow.pipeline.runtime.outside.site import file_versions, is_new_version
from scrflow.pipeline.runtime.process_settings import computing
from scrflow.pipeline.schema.capital import CapitalTable
from scrflow.pipeline.schema.corrections import outdated_notices
from scrflow.pipeline.schema.order import ORDER, dotted, is_reordered, orders
from scrflow.storage.store.requests import Ledger
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.capital.loss import ProxyLoss
from scrflow.tasks.capital.trial import require_loss_of_drivers
from scrflow.tasks.capital.units import UnitsLoss, unit_ranges
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.valuers import valuer_of

_NO_EFFECT = ("cluster", "output.store", "method.block_paths")  # on any figure
_INPUT_KINDS: dict[str, Kind] = {"source": "source", "data": "file", "file": "file", "folder": "file"}


class Run(NamedTuple):
    store: RunStore
    result: Result


class _Split(NamedTuple):
    steps: list[Step] | None
    warnings: list[str]
    advice: list[str]


def _keys(value: Any, key: str = "", *, is_own: bool) -> Iterator[tuple[str, Any]]:
    """A table whose keys start with $ is one value that JSON lacks, such as a date."""
    if key in _NO_EFFECT or (value == [] and not key.startswith("model.")):  # a model's own default may be any list
        return
    is_empty = value == {} and is_own and key.startswith("model.")
    if is_empty or not isinstance(value, dict) or any(name.startswith("$") for name in value):
        yield key, "None" if value is None and is_own else value
        return
    for name, item in value.items():
        yield from _keys(item, dotted(key, name), is_own=is_own)


def _marks(store: RunStore) -> dict[tuple[Kind, str], Any]:
    manifest, ledger = store.manifest, Ledger.read(store.files)
    keys = dict(_keys(with_new_defaults(manifest.job), is_own="factory" in manifest.job["model"]))
    marks: dict[tuple[Kind, str], Any] = {("key", k): v for k, v in (keys | orders(manifest.job["model"])).items()}
    for mark, digest in manifest.fingerprint.items():
        prefix, _, name = mark.partition(":")
        if prefix in _INPUT_KINDS:
            marks[_INPUT_KINDS[prefix], f"model.{name}" if prefix == "data" else name] = digest
    if manifest.model.recipe["kind"] == "built-in":  # validation files may have changed since the fingerprint
        marks = {mark: value for mark, value in marks.items() if mark[0] != "file"}
        marks |= {("file", f"model.{key}"): file["sha256"] for key, file in manifest.model.recipe["files"].items()}
    marks |= {("file", name): versions[-1] for name, versions in file_versions(ledger.answers).items()}
    marks |= {("version", name): f"saved {seal['modified']}" for name, seal in unshipped(store).items()}
    marks["version", "scrflow"] = manifest.versions[-1]["scrflow"]
    marks["version", "corrections"] = manifest.corrections or None
    return marks


def _differs(kind: Kind, name: str, before: Any, after: Any) -> bool:
    if kind == "file" and before and after:
        return is_new_version(after, [before])
    return is_reordered(before, after) if kind == "key" and name.startswith(ORDER) else bool(before != after)


def _differences(before: RunStore, after: RunStore) -> list[Difference]:
    old, new = _marks(before), _marks(after)
    found = [
        Difference(kind=kind, name=name, before=old.get((kind, name)), after=new.get((kind, name)))
        for kind, name in {**old, **new}
        if _differs(kind, name, old.get((kind, name)), new.get((kind, name)))
    ]
    return sorted(found, key=lambda row: row["kind"] == "key")  # the few others first


def _compared(result: Result, figure: str | None) -> Compared:
    value, interval = {"scr": (result.scr, result.interval), "mean": (result.mean, result.mean_interval)}.get(
        figure or "", (None, None)
    )
    ends = None if interval is None else list(interval)
    return Compared(store=result.store, model=result.model, method=result.method, value=value, interval=ends)


def _change_interval(before: Compared, after: Compared) -> tuple[float, float] | None:
    if before["value"] is None or after["value"] is None or before["interval"] is None or after["interval"] is None:
        return None
    return Estimate(after["value"], *after["interval"]).less(Estimate(before["value"], *before["interval"])).interval


def _warnings(runs: tuple[Run, Run]) -> list[str]:
    first, second = (run.result for run in runs)
    warnings = [
        f"The runs differ in risk.{key}, so their SCRs do not measure the same thing."
        for key in ("level", "horizon")
        if None not in (getattr(first, key), getattr(second, key)) and getattr(first, key) != getattr(second, key)
    ]
    for name, (store, result) in zip(("earlier", "later"), runs, strict=True):
        own = outdated_notices(store.manifest.job, store.manifest.corrections) + result.warnings
        warnings += [f"The {name} run: {text}" for text in own]
    return warnings


def _loss_model(run: Run) -> LossModel:
    """From the proxies in a store, with no scenarios of its own."""
    store, result = run
    model = build(recipe_to_run(store))
    assert result.level is not None and result.value0 is not None
    start, drivers = Start(result.value0), Drivers.of(model)
    if result.proxy is None:
        base, ranges = drivers.base(drivers.scenarios or {}), unit_ranges(valuer_of(model).units)
        return LossModel(model, UnitsLoss(), base, ranges, result.level, None, start)
    loss, rows = ProxyLoss.of(Proxy.from_document(result.proxy["fit"]), result.value0), result.proxy["drivers"]
    require_loss_of_drivers(model, loss.drivers, result.value0, result.store)
    base, fitted = {row["name"]: row["base"] for row in rows}, {row["name"]: (row["low"], row["high"]) for row in rows}
    return LossModel(model, loss, base, {"": fitted}, result.level, None, start)


def _gap_warnings(earlier: Run, later: Run) -> list[str]:
    return [
        f"The steps come from the {name} run's proxy, and `rest` holds its correction. {gap}"
        for name, (_, result) in (("earlier", earlier), ("later", later))
        if result.proxy and (gap := gap_warning(result.proxy, result.scr))
    ]


def _split(earlier: Run, later: Run) -> _Split:
    """Of two runs that each have an SCR. A model that cannot be built here leaves the rest of the comparison whole."""
    if bare := [run.result for run in (earlier, later) if not (run.result.proxy or run.result.units)]:
        reason = no_proxy(bare[0].method, bare[0].store)
        return _Split(None, [], [f"The change is split into steps only if both runs hold proxies. {reason}"])
    before, after = (run.result.scr or 0.0 for run in (earlier, later))
    old_risks, new_risks = (run.store.manifest.job.get("capital", {}).get("risks") for run in (earlier, later))
    try:
        with computing():
            old, new = _loss_model(earlier), _loss_model(later)
            if others := ", ".join(sorted(old.base.keys() ^ new.base.keys())):
                return _Split(None, [], [f"The change is not split into steps, as only one run has {others}."])
            risks, bridge = CapitalTable(risks=new_risks or old_risks).risks_of(tuple(old.base)), Bridge(old, new)
            return _Split(bridge.steps(risks, before, after), bridge.warnings() + _gap_warnings(earlier, later), [])
    except (InputError, ModelError) as error:
        return _Split(None, [f"The change is not split into steps. {error}"], [])


def compare_runs(earlier: RunStore, later: RunStore) -> Comparison:
    runs = Run(earlier, finished_run(earlier)), Run(later, finished_run(later))
    figure: Literal["scr", "mean"] | None = None
    if all(run.result.scr is not None for run in runs):
        figure = "scr"
    elif all(run.result.mean is not None for run in runs):
        figure = "mean"
    before, after = (_compared(run.result, figure) for run in runs)
    change = None if before["value"] is None or after["value"] is None else after["value"] - before["value"]
    interval, split = _change_interval(before, after), _split(*runs) if figure == "scr" else None
    return Comparison(
        before=before,
        after=after,
        figure=figure,
        change=change,
        change_interval=interval,
        significant=None if interval is None else not interval[0] <= 0 <= interval[1],
        steps=split and split.steps,
        differences=_differences(earlier, later),
        warnings=(split.warnings if split else []) + _warnings(runs),
        advice=split.advice if split else [],
    )
