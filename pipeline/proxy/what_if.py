"""The SCR under another management decision, copula or level, from the same fit and with no inner path."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.series import plan_sets
from scrflow.pipeline.methods.today import FEWEST_PATHS, Today
from scrflow.pipeline.planning import REPLICATES, Case
from scrflow.pipeline.proxy.fitting import Fit, drivers_of
from scrflow.pipeline.proxy.forecast import Question, answer, check_size
from scrflow.pipeline.proxy.settings import WhatIfTable
from scrflow.pipeline.proxy.stages import short_digest
from scrflow.pipeline.tables import suggest
from scrflow.tasks.blocks.sets import Totals
from scrflow.tasks.drivers.copula import CopulaTable, correlation_matrix
from scrflow.tasks.drivers.of_model import driver_ranges, driver_space, given_scenarios, managed
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.profiles import grid
from scrflow.tasks.risk.estimate import t95
from scrflow.tasks.sampling.samplers import Random
from scrflow.tasks.stage import MAIN_STREAM, Stage

_NODES = 5
_TRIAL_SCENARIOS, _TRIAL_NUMBERS = 2**13, 2**22


def management_parameters(case: Case, fitting: Stage) -> dict[str, float]:
    """The drivers that are fitted over a range and the same in every real-world scenario, with that value."""
    model = case.model
    if fitting.kind == "real-world":
        return {}
    if (space := driver_space(model)) is not None:
        return {driver.name: driver.base for driver in space.drivers if driver.distribution == "fixed"}
    seen = given_scenarios(model)
    if seen is None and not case.model.is_external:
        dimension = model.dimension("outer")
        trial = range(min(_TRIAL_SCENARIOS, _TRIAL_NUMBERS // dimension))
        seen = dict(model.outer(Random(case.seed, MAIN_STREAM).outer(dimension, trial), trial))
    columns = {name: (seen or {}).get(name, np.empty(0)) for name in drivers_of(case, fitting)}
    return {name: float(c[0]) for name, c in columns.items() if len(c) and (c == c[0]).all()}


def plan_today_managed(case: Case, fitting: Stage) -> dict[str, Stage]:
    """Today's value over each management parameter's range, simulated with the fit so that no question needs paths."""
    if case.value0 is not None or not case.model.has("managed"):
        return {}
    stages = {}
    for i, (name, base) in enumerate(management_parameters(case, fitting).items()):
        low, high = driver_ranges(case.model)[name]
        values = [
            base,
            *(low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, _NODES))) / 2).clip(low, high).tolist(),
        ]
        design = {"parameter": name, "values": values, "policies": list(case.probe.policies["today"])}
        columns = ("base", *(f"{name} = {value:.12g}" for value in values[1:]))
        stage = plan_sets(
            case, f"today_managed_{i}", "today", 0, FEWEST_PATHS, design=design, policies=columns, path_cost=len(values)
        )
        stages[name] = dataclasses.replace(stage, kind="managed-sets")
    return stages


def paths_of(stage: Stage) -> int:
    return stage.inner_paths * len(stage.policies)


def _copula_stage(case: Case, forecast: Stage, table: CopulaTable) -> Stage:
    space = driver_space(case.model)
    if space is None or case.model.has("real_world_scenarios"):
        raise InputError(
            "method.what_if.copulas: these real-world scenarios do not come from `risk_drivers` and a `copula`, "
            "so there is none to change. Remove the key."
        )
    entries = table.entries([driver.name for driver in space.drivers if driver.distribution != "fixed"])
    matrix = correlation_matrix([driver.name for driver in space.drivers], entries, space.copula.correlation)
    design = {"correlation": matrix.tolist(), "degrees_of_freedom": table.degrees_of_freedom}
    return dataclasses.replace(forecast, name=f"forecast_{short_digest(design)}", design=design)


def plan_what_if(case: Case, asked: WhatIfTable, fitting: Stage, forecast: Stage | None) -> list[Stage]:
    """Refuses, before any work, a question that the fit could not answer."""
    if forecast is None:
        raise InputError("method.what_if: there is no SCR without a real-world distribution. Give one, or remove it.")
    for level in asked.levels:
        check_size(case, forecast, level, "method.what_if.levels")
    known = management_parameters(case, fitting) if asked.parameters else {}
    for name, values in asked.parameters.items():
        key = f"method.what_if.parameters.{name}"
        if name not in known:
            raise InputError(
                f"{key}: expected a management parameter, which is a driver that is fixed in the real world and "
                f"varies in a space-filling design. {suggest(name, known, 'parameters')}"
            )
        column = case.model.part("fitting").state[name] if case.model.is_external else driver_ranges(case.model)[name]
        low, high = float(np.min(column)), float(np.max(column))
        # A file's own points stop short of the ends of their range by about the gap between points.
        slack = (high - low) * min(32 / len(column), 0.05) if case.model.is_external else 0.0
        if wrong := [value for value in values if not low - slack <= value <= high + slack]:
            raise InputError(f"{key}: {wrong[0]:g} is outside the fitted range, {low:g} to {high:g}. Fit a wider one.")
    if asked.copulas and forecast.kind != "forecast":
        raise InputError("method.what_if.copulas: another copula needs scenarios of its own. Set method.forecast.")
    return [_copula_stage(case, forecast, table) for table in asked.copulas]


@dataclass(frozen=True)
class WhatIf:
    case: Case
    engine: Engine
    fit: Fit
    question: Question
    today: Today
    base: dict[str, float]
    today_managed: dict[str, Stage]

    def _managed(self, name: str, value: float) -> tuple[Question, float]:
        """The question with today's value moved too, and the 95% half-width of that move's simulation."""
        question = dataclasses.replace(self.question, held=(name, value))
        if (stage := self.today_managed.get(name)) is not None:
            totals, nodes = self.engine.reduce(stage, Totals("today", REPLICATES)), stage.design["values"][1:]
            weights = [np.prod([(value - x) / (node - x) for x in nodes if x != node]) for node in nodes]
            at_base = value == stage.design["values"][0]
            sums = (np.array(weights) @ totals.sums[1:] - totals.sums[0]) * (not at_base)
            error = (totals.standard_error(sums) or 0.0) * t95(REPLICATES - 1)
            return dataclasses.replace(
                question, value0=question.value0 + float(sums.sum() / totals.counts.sum())
            ), error
        if self.case.model.has("managed"):
            if (stated := managed(self.case.model, name, value).value0()) is None:
                raise InputError(f"{self.case.model.name} has `value0`, so what managed() returns must have one too.")
            return dataclasses.replace(question, value0=stated), 0.0
        proxy, ends = self.fit.proxy, grid(self.base, {name: np.array([self.base[name], value])})
        before = question.value0 if question.value0_leave_outs is None else question.value0_leave_outs
        leave_outs = before + np.diff(proxy.predict(ends, proxy.leave_outs))[:, 0]
        value0 = question.value0 + float(np.diff(proxy.predict(ends))[0])
        return dataclasses.replace(question, value0=value0, value0_leave_outs=leave_outs), 0.0

    def _questions(self, asked: WhatIfTable) -> Iterator[tuple[dict[str, Any], Question, float]]:
        for name, values in asked.parameters.items():
            for value in values:
                yield {"change": f"{name} = {value:g}", "parameter": name, "value": value}, *self._managed(name, value)
        for table in asked.copulas:
            stage = _copula_stage(self.case, self.question.stage, table)
            self.engine.simulate(stage)
            kind = f"t copula, {table.degrees_of_freedom:g} degrees" if table.degrees_of_freedom else "Gaussian copula"
            pairs = "".join(f", {a}/{b} {c:g}" for a, b, c in table.pairs or ()) + (", matrix" if table.matrix else "")
            said = {"change": kind + pairs, "copula": table.model_dump(exclude_none=True)}
            yield said, dataclasses.replace(self.question, stage=stage), 0.0
        for level in asked.levels:
            yield {"change": f"level = {level:g}"}, dataclasses.replace(self.question, level=level), 0.0

    def answers(self, asked: WhatIfTable) -> tuple[list[dict[str, Any]], list[str]]:
        rows, warnings = [], []
        for said, question, error in self._questions(asked):
            found, noise = answer(self.engine, self.fit, question), self.today.loss_half_width + error
            var, shortfall = found.var.with_noise(noise), found.shortfall.with_noise(noise)
            rows.append(
                {"parameter": None, "value": None, "copula": None}
                | said
                | {"level": question.level, "value0": question.value0}
                | {"scr": var.value, "interval": list(var.interval)}
                | {"expected_shortfall": shortfall.value, "expected_shortfall_interval": list(shortfall.interval)}
            )
            if found.outside and (warning := found.outside.warning()):
                warnings.append(f"With {said['change']}: {warning}")
            if (beyond := question.stage.scenarios * (1 - question.level)) < 9.5:
                warnings.append(f"With {said['change']}: the expected shortfall rests on {beyond:.0f} scenarios.")
        if asked.parameters and not self.case.model.has("managed"):
            stated = self.case.model.part("stated_base") if self.case.model.is_external else {}
            if len(stated) < len(self.base):
                remedy = "each driver its `base`" if self.case.model.is_external else "the model a method `managed`"
                warnings.append(
                    "For another value of a management parameter, today's value was moved as the proxy moves in the "
                    f"median scenario, which is an approximation. Give {remedy}."
                )
        return rows, warnings
