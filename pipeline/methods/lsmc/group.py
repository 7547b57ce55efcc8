"""A group's SCR. Its units come fitted, so all that is left of the method is the forecast."""

from dataclasses import dataclass, replace

import numpy as np

from scrflow.pipeline.methods.capital.by_risk import capital_row
from scrflow.pipeline.methods.capital.explained import Explained, extrapolation_warnings
from scrflow.pipeline.methods.capital.solvency import own_funds_today
from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.loss_sample import prefix_convergence, stage_sample
from scrflow.pipeline.methods.lsmc.capital import check_capital, with_capital
from scrflow.pipeline.methods.lsmc.forecast import check_size, plan_forecast, sample_scenarios, size_key
from scrflow.pipeline.methods.lsmc.rows import Start, what_if_row
from scrflow.pipeline.methods.lsmc.settings import WhatIfTable
from scrflow.pipeline.methods.lsmc.what_if import changed_space, copula_stage, plan_what_if, row_warnings
from scrflow.pipeline.methods.method import Conclusion, Engine
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.records import CapitalRow, WhatIfRow
from scrflow.pipeline.methods.today import Today, risk_findings
from scrflow.tasks.arrays import Floats
from scrflow.tasks.capital.contributions import contributions, losses_needed
from scrflow.tasks.capital.loss import Case
from scrflow.tasks.capital.measures import Measured
from scrflow.tasks.capital.trial import base_point
from scrflow.tasks.capital.units import Unit, UnitsLoss, today_error, unit_ranges, units_of
from scrflow.tasks.stage import Stage, Valuations


def drivers_of(problem: Problem) -> tuple[str, ...]:
    return problem.model.names("drivers") or ()


def _no_values(valuations: Valuations) -> list[Floats]:
    return [np.zeros(len(valuations.scenarios))]


def _unit_rows(explained: Explained, units: tuple[Unit, ...], whole: Measured) -> tuple[list[CapitalRow], list[str]]:
    level, rows, warnings = explained.problem.level, [], []
    parts = contributions(explained.scenarios, UnitsLoss().by_unit, len(units), whole, level, np.zeros(1))
    alone = explained.measure([Case(UnitsLoss(only=unit.name)) for unit in units])
    for unit, found, part in zip(units, alone, parts, strict=True):
        error = today_error([unit])
        rows.append(capital_row(unit.name, found.var.estimate.with_noise(error), part.with_noise(error)))
        if unit.fitted and (warning := found.outside[unit.name].warning()):
            warnings.append(f'For unit "{unit.name}" alone: {warning}')
    return rows, warnings


def _what_if_rows(explained: Explained, asked: WhatIfTable, start: Start) -> tuple[list[WhatIfRow], list[str]]:
    problem, rows, warnings = explained.problem, [], []
    spaces = [changed_space(problem, change) for change in asked.copulas]
    changes = [(space.copula_table.label, problem.level, space) for space in spaces]
    for label, level, space in [*changes, *((f"level = {level:g}", level, None) for level in asked.levels)]:
        stage = copula_stage(explained.stage, space) if space else explained.stage
        (found,) = replace(explained, stage=stage).measure([Case(explained.loss)], level=level)
        rows.append(what_if_row(label, level, start, found, space))
        warnings += extrapolation_warnings(found, f"With {label}: ")
        warnings += row_warnings(label, stage, level, space)
    return rows, warnings


@dataclass(frozen=True)
class GroupRun:
    problem: Problem
    scenarios: int | None
    what_if: WhatIfTable | None

    def _stages(self) -> list[Stage]:
        """The forecast comes first."""
        forecast = plan_forecast(self.problem, None, self.scenarios)
        assert forecast is not None
        check_size(self.problem, forecast, self.problem.level)
        return [forecast, *(plan_what_if(self.problem, self.what_if, None, forecast) if self.what_if else [])]

    def plan(self) -> list[Stage]:
        stages = self._stages()
        check_capital(self.problem, drivers_of(self.problem), stages[0], self.what_if)
        return stages

    def estimate(self, engine: Engine) -> Conclusion:
        problem, stages, units = self.problem, self._stages(), units_of(self.problem.model)
        assert units is not None and problem.value0 is not None
        for planned in stages:
            engine.simulate(planned)
        stage, level, error = stages[0], problem.level, today_error(units)
        base = base_point(problem.model, drivers_of(problem), sample_scenarios(problem, engine, stage).state)
        explained = Explained(problem, engine, stage, UnitsLoss(), base, unit_ranges(units))
        (whole,) = explained.measure([Case(explained.loss)], keep=losses_needed(level, stage.scenarios))
        start = Start(problem.value0, own_funds_today(problem, problem.value0), 1.0, error)

        unit_rows, unit_warnings = _unit_rows(explained, units, whole)
        rows, doubts = _what_if_rows(explained, self.what_if, start) if self.what_if else ([], [])
        sample, has_fits = stage_sample(problem, stage, _no_values, problem.value0), bool(explained.ranges)
        others = Findings(
            outer=stage.scenarios,
            units=unit_rows,
            what_if=rows or None,
            convergence=prefix_convergence(sample, whole.tail, level),
            interval_covers=[
                "outer sampling",
                *["the fit's noise"] * has_fits,
                *["the simulation of today's value"] * (error > 0),
            ],
            interval_omits=["proxy misfit"] * has_fits,
            missed_event_chance=1.0 if has_fits else None,  # a unit's polynomial can have smoothed over any event
            warnings=extrapolation_warnings(whole) + unit_warnings + doubts,
        )
        var, shortfall = (figure.estimate.with_noise(error) for figure in (whole.var, whole.shortfall))
        found = risk_findings(problem, Today(problem.value0), var, shortfall, others, size_key(problem, stage))
        return Conclusion(Findings(**vars(with_capital(explained, found, start, whole.var, self.what_if))), sample)
