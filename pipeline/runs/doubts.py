"""Warnings about what a job declares and its model ignores: a driver, or the horizon. A run and a check give both."""

import contextlib
import dataclasses
import time
from collections.abc import Sequence

import numpy as np

from scrflow.pipeline.loading.recipe import build
from scrflow.pipeline.methods.planning import Problem, plan_stage
from scrflow.pipeline.runs.preparation import Prepared
from scrflow.storage.readers.tables.problems import listed
from scrflow.storage.store.requests import Ledger
from scrflow.tasks.actuarial.scenarios.source import ScenarioSource
from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.contract.probe import changed_answers, probe
from scrflow.tasks.contract.purity import passing_over_faults
from scrflow.tasks.drivers.idle import idle_drivers
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.file_checks import rounding
from scrflow.tasks.proxy.idle import idle_in_values
from scrflow.tasks.valuers.valuer import WITHIN_NOISE

TRIAL_SECONDS = 3.0
REBASING = (
    "If the software rebases each index to 1, or skips time 0, it loses the stress and the SCR is too low. It must "
    "then apply the driver itself, from the request."
)
_PATHS = 2


def idle_warnings(names: Sequence[str], evidence: str, remedy: str) -> list[str]:
    if not names:
        return []
    shown = listed(names, 12)
    subject = f"The driver {shown} moves" if len(names) == 1 else f"The drivers {shown} move"
    return [f"{subject} no value: {evidence}. The SCR holds no capital for such a driver. {remedy}"]


def _idle_in_model(problem: Problem, seconds: float) -> list[str] | None:
    """None if that cannot be told in about so many seconds, or if the model cannot take the trial's states."""
    model, (value0,) = problem.model, problem.probe.answers["value0"]
    source = next(source for source in problem.probe.policies if source in ("inner", "exact"))
    stage = plan_stage(dataclasses.replace(problem, sampler="random"), "drivers", source, 1, keep_paths=False)
    simulation, paths = Simulation(model, stage, problem.seed), range(1 if source == "exact" else _PATHS)
    calls: list[tuple[int, float]] = []
    begun = time.perf_counter()

    def value(state: State, numbers: Integers) -> Floats:
        started = time.perf_counter()
        values = simulation.means(state, numbers, paths, len(paths)).sum(axis=(1, 2))
        found = np.array([values, model.loss(state, values, value0, numbers)])
        calls.append((len(numbers), time.perf_counter() - started))
        return found

    def has_time(scenarios: float) -> bool:
        if len(calls) < 2 and not problem.probe.has_costly_paths:  # the first call is mostly overhead
            return True
        expected = scenarios * min((taken / size for size, taken in calls), default=0.0)
        return time.perf_counter() - begun + expected < seconds

    if problem.probe.has_costly_paths and seconds <= TRIAL_SECONDS:
        return None
    with model.host.unwarned(), passing_over_faults(), contextlib.suppress(InputError):
        return idle_drivers(model, problem.drivers.names, value, has_time)
    return None


def driver_warnings(problem: Problem, seconds: float = TRIAL_SECONDS) -> list[str] | None:
    """All that can be told without asking outside software. None if a model of the user's own could not be tried."""
    model = problem.model
    if idle := problem.valuer.idle_drivers():
        return idle_warnings(*idle)
    if not (model.host.is_users and problem.probe.state):
        return []
    if (found := _idle_in_model(problem, seconds)) is None:
        return None
    remedy = f"Check that {model.name} uses it."
    return idle_warnings(found, "changing it alone, on the same paths, changed no value and no loss", remedy)


def _ignored_indices(ledger: Ledger, source: ScenarioSource) -> list[str]:
    """The drivers whose rows of kind "index" all have the values of the rows that they are about."""
    has_effect: dict[str, bool] = {}
    for request in ledger.in_order():
        if rows := [row for row, check in enumerate(request.checks, request.own) if check.kind == "index"]:
            values, inputs, ids = ledger.values(request), request.rows.inputs, request.ids
            origins = [ids.index(request.checks[row - request.own].of) for row in rows]
            for pair in np.column_stack([origins, rows]):
                if np.isfinite(values[pair]).all():
                    driver = request.drivers[np.ptp(inputs[pair], axis=0).argmax()]
                    has_moved = np.ptp(values[pair]) > rounding(source, values[pair])
                    has_effect[driver] = has_effect.get(driver, False) or bool(has_moved)
    return [driver for driver, found in has_effect.items() if not found]


def answer_warnings(ledger: Ledger, source: ScenarioSource | None = None) -> list[str]:
    """From all that outside software has answered. `source` is of its scenario files."""
    if not (requests := ledger.in_order()):
        return []
    ignored = _ignored_indices(ledger, source) if source else []
    evidence = "a simulation got the same value when only the fund's index was changed"
    inputs = np.concatenate([request.rows.inputs for request in requests])
    values = np.concatenate([ledger.values(request) for request in requests])
    known = np.isfinite(values)
    idle = idle_in_values(requests[0].drivers, inputs[known].T, values[known])
    others = [name for name in idle if name not in ignored]
    return idle_warnings(ignored, evidence, REBASING) + idle_warnings(
        others, f"in the software's answers {WITHIN_NOISE}", "Check that it reads that column."
    )


def _is_as_for_one_year(prepared: Prepared) -> bool:
    problem = prepared.problem
    with passing_over_faults(), contextlib.suppress(InputError):  # one that refuses a year does heed its horizon
        yearly = build(dataclasses.replace(prepared.recipe, horizon=1.0))
        found = probe(yearly, prepared.sources, problem.seed, thorough=False)
        return not changed_answers(found.answers, problem.probe.answers)
    return False


def horizon_warnings(prepared: Prepared) -> list[str]:
    model, years = prepared.problem.model, prepared.job._risk.horizon
    if years == 1:
        return []
    if not prepared.problem.valuer.follows_horizon:
        drivers = prepared.problem.drivers
        if not (drivers.stated_law or drivers.has_scenarios):
            return []
        return [
            f"risk.horizon is {years:g}, and scales nothing in this model: the drivers' distributions are taken as "
            f"those of that horizon, and so are any scenarios and values. If they are for one year, this is the "
            f"one-year figure, not that for {years:g} years."
        ]
    if model.host.is_users and prepared.problem.probe.state and _is_as_for_one_year(prepared):
        return [
            f"risk.horizon is {years:g}, and {model.name} gives the same results as with a horizon of 1. So the "
            f"drivers' distributions are taken as those of that horizon. If they are for one year, this is the "
            f"one-year figure, not that for {years:g} years."
        ]
    return []
