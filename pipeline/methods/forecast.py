"""Stages of real-world scenarios with no inner path, to which a proxy is applied."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from scrflow.pipeline.methods.method import Engine, check_scenarios, reducer
from scrflow.pipeline.methods.planning import REPLICATES, Problem
from scrflow.storage.store.manifest import digest
from scrflow.tasks.arrays import count_of
from scrflow.tasks.blocks.proxy import ForecastDesign
from scrflow.tasks.capital.measures import ScenarioSet
from scrflow.tasks.drivers.copula import Copula
from scrflow.tasks.errors import InputError
from scrflow.tasks.risk.tail import fewest_scenarios
from scrflow.tasks.stage import MAIN_STREAM, Effort, Kind, Stage, Valuations
from scrflow.tasks.statistic import Everything

_USUAL_SCENARIOS = 2**17
_BLOCK_NUMBERS, _BLOCK_SCENARIOS = 2**20, 2**15
_SAMPLE_SCENARIOS, _SAMPLE_NUMBERS = 2**14, 2**21


def plan_rows(problem: Problem, name: str, kind: Kind, scenarios: int, *, drawn: bool, **fields: Any) -> Stage:
    """Rows that are not `drawn` come from a file, and count as independent."""
    state = problem.probe.state or dict.fromkeys(problem.drivers.listed or (), "float64")
    return Stage(
        name=name,
        source="exact",
        stream=MAIN_STREAM,
        sampler=problem.sampler,
        scenarios=scenarios,
        paths=1,
        batch_paths=1,
        keep_paths=False,
        policies=("total",),
        state=state,
        block_scenarios=max(min(scenarios, _BLOCK_SCENARIOS, _BLOCK_NUMBERS // len(state)), 1),
        block_batches=1,
        kind=kind,
        replicates=REPLICATES if drawn and problem.sampler == "sobol" else 0,
        construction=problem.construction,
        effort=Effort(path_cost=0) if drawn and problem.probe.state and problem.block_paths is None else None,
        **fields,
    )


def short_digest(document: Any, length: int = 8) -> str:
    return digest(json.dumps(document, sort_keys=True).encode())[:length]


def plan_forecast(problem: Problem, fitting: Stage | None, asked: int | None) -> Stage | None:
    """The stage of real-world scenarios, which may be the fitting stage. None if the model has no distribution."""
    if (columns := problem.drivers.scenarios) is not None:
        if asked is not None:
            raise InputError("method.forecast: the real-world scenarios are given, and all are used. Remove the key.")
        stage = plan_rows(problem, "forecast", "forecast", count_of(columns), drawn=False)
        problem.drivers.whole_state({name: entry[:13] for name, entry in columns.items()}, stage.state)
        return stage
    if problem.valuer.held and problem.drivers.law is None:
        if asked is not None:
            raise InputError("method.forecast: give each driver a `distribution` in model.risk_drivers, or remove it.")
        return None
    if asked is None and fitting is not None and fitting.kind == "real-world":
        return fitting
    return plan_rows(problem, "forecast", "forecast", asked or _USUAL_SCENARIOS, drawn=True)


def size_key(problem: Problem, stage: Stage) -> str:
    """The key that sets the number of real-world scenarios."""
    if stage.kind != "forecast":
        return "method.outer"
    return "model.scenarios" if problem.drivers.has_scenarios else "method.forecast"


def check_size(problem: Problem, stage: Stage, level: float, level_key: str = "risk.level") -> None:
    key = size_key(problem, stage)
    if key == "model.scenarios" and stage.scenarios < (fewest := fewest_scenarios(level)):
        raise InputError(
            f"{key}: {stage.scenarios:,} scenarios are too few for {level_key} = {level:g}. Give at least {fewest:,}."
        )
    try:
        check_scenarios(stage.scenarios, level)
    except InputError as error:
        raise InputError(str(error).replace("method.outer", key).replace("risk.level", level_key)) from None


def sample_scenarios(problem: Problem, engine: Engine, stage: Stage) -> Valuations:
    """Enough scenarios to show the body of their distribution. A file may be sorted, so all of it is taken."""
    if stage.kind != "given" and size_key(problem, stage) != "model.scenarios":
        most = min(_SAMPLE_SCENARIOS, max(_SAMPLE_NUMBERS // (len(stage.state) + stage.batches), 1))
        stage = replace(stage, scenarios=min(stage.scenarios, most))
    return engine.reduce(stage, Everything())


def under_copula(forecast: Stage, copula: Copula) -> Stage:
    design = ForecastDesign(copula.correlation, copula.degrees_of_freedom).document()
    return replace(forecast, name=f"forecast_{short_digest(design)}", design=design)


def scenario_sets(problem: Problem, engine: Engine, stage: Stage) -> Callable[[Copula | None], ScenarioSet]:
    """For a `LossModel` on this stage, which has been given to `simulate`."""

    def under(copula: Copula | None) -> ScenarioSet:
        own = stage
        if copula is not None:
            engine.simulate(own := under_copula(stage, copula))
        return ScenarioSet(reducer(engine, own), own.scenarios, own.replicates, problem.drivers.has_scenarios)

    return under
