"""The SCR under another management decision, copula or level, from the same fit and with no inner path."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scrflow.pipeline.methods.loss_sample import sorted_losses, stage_sample
from scrflow.pipeline.methods.lsmc.fitting import Fit, drivers_of
from scrflow.pipeline.methods.lsmc.forecast import Question, answer, check_size
from scrflow.pipeline.methods.lsmc.rows import Start, what_if_row
from scrflow.pipeline.methods.lsmc.settings import WhatIfTable
from scrflow.pipeline.methods.lsmc.stages import short_digest
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.planning import REPLICATES, Problem
from scrflow.pipeline.methods.records import WhatIfRow
from scrflow.pipeline.methods.series import plan_sets
from scrflow.pipeline.methods.today import FEWEST_BEYOND, FEWEST_PATHS
from scrflow.pipeline.schema.tables import suggest
from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks.management import move_from_base, simulated_values
from scrflow.tasks.blocks.proxy import ForecastDesign, ManagedDesign
from scrflow.tasks.blocks.sets import SetsDesign, Totals
from scrflow.tasks.capital.measures import Measures
from scrflow.tasks.drivers.copula import CopulaChange
from scrflow.tasks.drivers.of_model import driver_ranges, driver_space, fixed_drivers, given_scenarios, managed
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.profiles import grid
from scrflow.tasks.sampling.samplers import Random
from scrflow.tasks.stage import MAIN_STREAM, Stage

_TRIAL_SCENARIOS, _TRIAL_NUMBERS = 2**13, 2**22


def management_parameters(problem: Problem, fitting: Stage) -> dict[str, float]:
    """The drivers that are fitted over a range and the same in every real-world scenario, with that value."""
    model = problem.model
    if fitting.kind == "real-world":
        return {}
    if driver_space(model) is not None:
        return fixed_drivers(model)
    seen = given_scenarios(model)
    if seen is None and not problem.model.given:
        dimension = model.dimension("outer")
        trial = range(min(_TRIAL_SCENARIOS, _TRIAL_NUMBERS // dimension))
        seen = dict(model.outer(Random(problem.seed, MAIN_STREAM).outer(dimension, trial), trial))
    columns = {name: (seen or {}).get(name, np.empty(0)) for name in drivers_of(problem, fitting)}
    return {name: float(c[0]) for name, c in columns.items() if len(c) and (c == c[0]).all()}


def plan_today_managed(problem: Problem, fitting: Stage) -> dict[str, Stage]:
    """Today's value over each management parameter's range, simulated with the fit so that no question needs paths."""
    if problem.value0 is not None or not problem.model.has("managed"):
        return {}
    stages = {}
    for i, (name, base) in enumerate(management_parameters(problem, fitting).items()):
        values = simulated_values(base, *driver_ranges(problem.model)[name])
        columns = ("base", *(f"{name} = {value:.12g}" for value in values[1:]))
        sets = SetsDesign(FEWEST_PATHS)
        stage = plan_sets(problem, f"today_managed_{i}", "today", 0, sets, columns=columns, path_cost=len(values))
        design = ManagedDesign(sets.paths, name, values, problem.probe.policies["today"])
        stages[name] = dataclasses.replace(stage, kind="managed-sets", design=design.document())
    return stages


def paths_of(stage: Stage) -> int:
    return stage.inner_paths * len(stage.policies)


def changed_space(problem: Problem, change: CopulaChange) -> DriverSpace:
    space = driver_space(problem.model)
    if space is None or problem.model.has("real_world_scenarios"):
        raise InputError(
            "method.what_if.copulas: these real-world scenarios do not come from `risk_drivers` and a `copula`, "
            "so there is none to change. Remove the key."
        )
    try:
        return space.with_copula(change)
    except InputError as error:
        raise InputError(f"method.what_if.copulas: {error}") from None


def copula_stage(forecast: Stage, space: DriverSpace) -> Stage:
    design = ForecastDesign(space.copula).document()
    return dataclasses.replace(forecast, name=f"forecast_{short_digest(design)}", design=design)


def row_warnings(label: str, stage: Stage, level: float, space: DriverSpace | None) -> list[str]:
    warnings = list(space.copula.warnings) if space else []
    if (beyond := stage.scenarios * (1 - level)) < FEWEST_BEYOND:
        warnings.append(f"the expected shortfall rests on {beyond:.0f} scenarios.")
    return [f"With {label}: {warning}" for warning in warnings]


def plan_what_if(problem: Problem, asked: WhatIfTable, fitting: Stage | None, forecast: Stage | None) -> list[Stage]:
    """Refuses, before any work, a question that the fit could not answer. A group has no `fitting` stage."""
    if forecast is None:
        raise InputError("method.what_if: there is no SCR without a real-world distribution. Give one, or remove it.")
    for level in asked.levels:
        check_size(problem, forecast, level, "method.what_if.levels")
    if asked.parameters and fitting is None:
        raise InputError("method.what_if.parameters: in a group, make it a `fixed` driver and change it by `moves`.")
    known = management_parameters(problem, fitting) if asked.parameters and fitting else {}
    for name, values in asked.parameters.items():
        key = f"method.what_if.parameters.{name}"
        if name not in known:
            raise InputError(
                f"{key}: expected a management parameter, which is a driver that is fixed in the real world and "
                f"varies in a space-filling design. {suggest(name, known, 'parameters')}"
            )
        given = problem.model.given
        column = given.fitting.state[name] if given else driver_ranges(problem.model)[name]
        low, high = float(np.min(column)), float(np.max(column))
        # A file's own points stop short of the ends of their range by about the gap between points.
        slack = (high - low) * min(32 / len(column), 0.05) if given else 0.0
        if wrong := [value for value in values if not low - slack <= value <= high + slack]:
            raise InputError(f"{key}: {wrong[0]:g} is outside the fitted range, {low:g} to {high:g}. Fit a wider one.")
    if asked.copulas and forecast.kind != "forecast":
        raise InputError("method.what_if.copulas: another copula needs scenarios of its own. Set method.forecast.")
    return [copula_stage(forecast, changed_space(problem, change)) for change in asked.copulas]


@dataclass(frozen=True)
class _Change:
    label: str
    question: Question
    today_error: float = 0.0
    """The 95% half-width of the move in today's value."""
    space: DriverSpace | None = None
    """The drivers under another copula."""


@dataclass(frozen=True)
class WhatIf:
    problem: Problem
    engine: Engine
    fit: Fit
    question: Question
    start: Start
    base: dict[str, float]
    today_managed: dict[str, Stage]

    def _managed(self, name: str, value: float) -> tuple[Question, float]:
        """The question with today's value moved too, and the 95% half-width of that move's simulation."""
        question = dataclasses.replace(self.question, held=(name, value))
        if (stage := self.today_managed.get(name)) is not None:
            totals = self.engine.reduce(stage, Totals("today", REPLICATES))
            move, error = move_from_base(totals, ManagedDesign.of(stage).values, value)
            return dataclasses.replace(question, value0=question.value0 + move), error
        if self.problem.model.has("managed"):
            if (stated := managed(self.problem.model, name, value).value0()) is None:
                raise InputError(
                    f"{self.problem.model.name} has `value0`, so what managed() returns must have one too."
                )
            return dataclasses.replace(question, value0=stated), 0.0
        proxy, ends = self.fit.proxy, grid(self.base, {name: np.array([self.base[name], value])})
        before = question.value0 if question.value0_leave_outs is None else question.value0_leave_outs
        leave_outs = before + np.diff(proxy.predict(ends, proxy.leave_outs))[:, 0]
        value0 = question.value0 + float(np.diff(proxy.predict(ends))[0])
        return dataclasses.replace(question, value0=value0, value0_leave_outs=leave_outs), 0.0

    def _changes(self, asked: WhatIfTable) -> Iterator[_Change]:
        for name, values in asked.parameters.items():
            for value in values:
                yield _Change(f"{name} = {value:g}", *self._managed(name, value))
        for change in asked.copulas:
            space = changed_space(self.problem, change)
            stage = copula_stage(self.question.stage, space)
            yield _Change(space.copula_table.label, dataclasses.replace(self.question, stage=stage), space=space)
        for level in asked.levels:
            yield _Change(f"level = {level:g}", dataclasses.replace(self.question, level=level))

    def _start(self, change: _Change) -> Start:
        """Own funds move with today's value."""
        before, after, start = self.question, change.question, self.start
        rise = np.array([after.value0 - before.value0])
        if after.value0_leave_outs is not None:
            refits = before.value0 if before.value0_leave_outs is None else before.value0_leave_outs
            rise = np.append(rise, after.value0_leave_outs - refits)
        moved = start.after(-start.direction * rise)
        return dataclasses.replace(moved, value0=after.value0, error=start.error + change.today_error)

    def _distribution(self, question: Question) -> tuple[Floats, Floats]:
        sample = stage_sample(self.problem, question.stage, self.fit.proxy, question.value0)
        sample = dataclasses.replace(sample, drivers=())
        return sorted_losses(self.engine, sample, question.seen(sample, self.fit)).distribution(question.level)

    def answers(self, asked: WhatIfTable) -> tuple[list[WhatIfRow], list[str]]:
        rows, warnings = [], []
        for change in self._changes(asked):
            question, found = change.question, answer(self.engine, self.fit, change.question)
            measures = Measures(found.var, found.shortfall, self._distribution(question))
            row = what_if_row(change.label, question.level, self._start(change), measures, change.space)
            row["parameter"], row["value"] = question.held or (None, None)
            rows.append(row)
            if found.outside and (warning := found.outside.warning()):
                warnings.append(f"With {change.label}: {warning}")
            warnings += row_warnings(change.label, question.stage, question.level, change.space)
        if asked.parameters and not self.problem.model.has("managed"):
            given = self.problem.model.given
            if not given or len(given.base) < len(self.base):
                remedy = "each driver its `base`" if given else "the model a method `managed`"
                warnings.append(
                    "For another value of a management parameter, today's value was moved as the proxy moves in the "
                    f"median scenario, which is an approximation. Give {remedy}."
                )
        return rows, warnings
