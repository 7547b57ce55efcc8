"""Compares two finished runs."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from scrflow.pipeline.loading.stored_proxy import gap_warning, no_proxy
from scrflow.pipeline.methods.findings import Step
from scrflow.pipeline.methods.loss_model import LossModel, Start
from scrflow.pipeline.questions.compare import Bridge
from scrflow.pipeline.results.compared import Compared, ComparedStep, Difference, only_restates
from scrflow.pipeline.results.comparison import Comparison
from scrflow.pipeline.results.result import Result, finished_run
from scrflow.pipeline.runs.comparisons.changes import Change, FigureName, Gauge, gauge, own_figure
from scrflow.pipeline.runs.comparisons.differences import differences, in_the_business, step_name
from scrflow.pipeline.runs.comparisons.reported import projection_advice, reported_steps, reported_warnings
from scrflow.pipeline.runs.comparisons.run import Run
from scrflow.pipeline.runs.comparisons.steps import KeyStep, StepPlace, key_steps, plan_steps, runs_of
from scrflow.pipeline.runtime.process_settings import computing
from scrflow.pipeline.schema.capital import CapitalTable
from scrflow.pipeline.schema.corrections import ModelCode, outdated_notices
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.capital.loss import ProxyLoss
from scrflow.tasks.capital.trial import require_loss_of_drivers
from scrflow.tasks.capital.units import UnitsLoss, unit_ranges
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.estimate import Z95, Estimate
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.valuers import valuer_of

_PATH_LIMIT = 10**9


class _Split(NamedTuple):
    steps: list[Step] | None
    warnings: list[str]
    advice: list[str]


def _listed(interval: tuple[float, float] | None) -> list[float] | None:
    return None if interval is None else list(interval)


def _compared(result: Result, figure: str | None) -> Compared:
    value, interval = {"scr": (result.scr, result.interval), "mean": (result.mean, result.mean_interval)}.get(
        figure or "", (None, None)
    )
    return Compared(
        store=result.store,
        model=result.model,
        method=result.method,
        value=value,
        interval=_listed(interval),
        currency=result.currency,
        net_scr=result.net_scr,
        net_scr_interval=_listed(result.net_scr_interval),
        own_funds=result.own_funds,
        solvency_ratio=result.solvency_ratio,
        solvency_ratio_interval=_listed(result.solvency_ratio_interval),
    )


def _warnings(runs: tuple[Run, Run]) -> list[str]:
    first, second = (run.result for run in runs)
    warnings = [
        f"The runs differ in risk.{key}, so their SCRs do not measure the same thing."
        for key in ("level", "horizon")
        if None not in (getattr(first, key), getattr(second, key)) and getattr(first, key) != getattr(second, key)
    ]
    for name, run in zip(("earlier", "later"), runs, strict=True):
        manifest = run.store.manifest
        own = outdated_notices(manifest.job, manifest.corrections, ModelCode.of(run.store)) + run.result.warnings
        warnings += [f"The {name} run: {text}" for text in own]
    return warnings


def _loss_model(run: Run) -> LossModel:
    """From the proxies in a store, with no scenarios of its own."""
    result, model = run.result, run.model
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
        for name, result in (("earlier", earlier.result), ("later", later.result))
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


def _proxy_steps(runs: tuple[Run, Run], change: float, found: list[Difference]) -> _Split:
    """The business is named with what it holds, and the rest makes the steps sum to the change."""
    split = _split(*runs)
    if split.steps is None:
        advice = [f"{text} --steps gives any key a step of its own." for text in split.advice]
        return split._replace(advice=advice if in_the_business(found) else split.advice)
    business, *others, rest = split.steps
    business = Step(name=step_name(business["name"], in_the_business(found)), change=business["change"])
    rest = Step(name=rest["name"], change=change - sum(step["change"] for step in (business, *others)))
    return split._replace(steps=[business, *others, rest])


def _as_step(name: str, change: Change) -> ComparedStep:
    return ComparedStep(name=name, change=change.value, interval=change.interval and list(change.interval))


class _Measured(NamedTuple):
    whole: Gauge
    change: Change
    steps: list[ComparedStep] | None
    warnings: list[str]
    advice: list[str]


def _by_keys(
    runs: tuple[Run, Run], steps: list[KeyStep], figure: FigureName, paths: int | None, place: StepPlace
) -> _Measured:
    (before, after), plan = runs, plan_steps(*runs, steps, place)
    with runs_of(plan, place) as chain:
        whole = of_steps = gauge([before, *chain, after], figure, paths, place.progress)
        if whole.pairing is None and chain[-1] is not after:  # the later run may be all that prevents it
            of_steps = gauge(chain, figure, paths, place.progress)
    change, changes = whole.change(before, after), [of_steps.change(*pair) for pair in itertools.pairwise(chain)]
    ends = whole.change(chain[-1], after).less(whole.change(chain[0], before))
    rest = Change(0.0 if ends == (0, (0, 0)) else change.value - sum(step.value for step in changes), None)
    if ends.interval is not None:
        gap = rest.value - ends.value  # where only the steps are paired, this noise falls to the rest
        rest = Change.of(Estimate(ends.value, *ends.interval).shifted(gap).with_noise(Z95 * abs(gap)))
    named = [_as_step(step.name, found) for step, found in zip(steps, changes, strict=True)]
    known = {*before.result.warnings, *after.result.warnings}
    warnings = [
        f"The run for step {step.name}: {text}"
        for step, run in zip(steps, chain[1:], strict=True)
        for text in run.result.warnings
        if text not in known
    ]
    if extra := [omitted for omitted in of_steps.omits if omitted not in whole.omits]:
        warnings.append(f"The steps' intervals do not cover {', '.join(extra)}.")
    advice = list(dict.fromkeys(whole.advice + of_steps.advice))
    all_steps = [*named, _as_step(step_name("rest", plan.rest), rest)]
    return _Measured(whole, change, all_steps, warnings, advice)


def _by_proxies(
    runs: tuple[Run, Run], found: list[Difference], figure: FigureName, paths: int | None, place: StepPlace
) -> _Measured:
    first, second = (own_figure(run, figure) for run in runs)
    if only_restates(found) and first == second and first.interval is not None:  # one run twice
        whole, change = Gauge(figure, [], "stored"), Change(0.0, (0.0, 0.0))
        if found:
            return _Measured(whole, change, None, [], [])
    else:
        whole = gauge(runs, figure, paths, place.progress)
        change = whole.change(*runs)
    split = _proxy_steps(runs, change.value, found) if figure == "scr" else _Split(None, [], [])
    steps = [ComparedStep(name=step["name"], change=step["change"]) for step in split.steps or ()] or None
    return _Measured(whole, change, steps, split.warnings, whole.advice + split.advice)


def compare_runs(
    earlier: RunStore, later: RunStore, steps: Sequence[str] | str | None, paths: int | None, place: StepPlace
) -> Comparison:
    if paths is not None and (type(paths) is not int or not 0 <= paths <= _PATH_LIMIT):
        raise InputError(f"--paths: expected a whole number from 0 to {_PATH_LIMIT:,}; found {paths!r}.")
    runs = Run(earlier, finished_run(earlier)), Run(later, finished_run(later))
    figure: FigureName | None = None
    if all(run.result.scr is not None for run in runs):
        figure = "scr"
    elif all(run.result.mean is not None for run in runs):
        figure = "mean"
    keys, found = [] if steps is None else key_steps(steps), differences(earlier, later)
    if place.folder is not None and not keys:
        raise InputError("--keep is for the runs that --steps makes. Name some keys, or leave it out.")
    if figure is None and keys:
        raise InputError("--steps: the runs have neither an SCR nor a mean in common, so there is no change to split.")
    measured = None
    if figure is not None:
        measured = (
            _by_keys(runs, keys, figure, paths, place) if keys else _by_proxies(runs, found, figure, paths, place)
        )
    change, interval = measured.change if measured else (None, None)
    before, after = (_compared(run.result, figure) for run in runs)
    first, second = (run.result for run in runs)
    return Comparison(
        before=before,
        after=after,
        figure=figure,
        change=change,
        change_interval=interval,
        significant=None if interval is None else not interval[0] <= 0 <= interval[1],
        pairing=measured.whole.pairing if measured else None,
        interval_covers=measured.whole.covers if measured and interval else [],
        interval_omits=measured.whole.omits if measured and interval else [],
        steps=measured.steps if measured else None,
        reported_steps=reported_steps(first, second, change) if figure == "scr" and change is not None else None,
        differences=found,
        warnings=reported_warnings(first, second) + (measured.warnings if measured else []) + _warnings(runs),
        advice=(measured.advice if measured else []) + projection_advice(first, second),
    )
