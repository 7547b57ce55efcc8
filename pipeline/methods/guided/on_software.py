"""Method guided on outside software: its budget, its first stage and its verdict."""

from dataclasses import dataclass, replace

from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.forecast import plan_rows
from scrflow.pipeline.methods.guided import sizes
from scrflow.pipeline.methods.guided.allowance import Allowance
from scrflow.pipeline.methods.guided.outside_run import OutsideRun
from scrflow.pipeline.methods.guided.stages import fit_stage
from scrflow.pipeline.methods.guided.stopping import FRESH_SHARE
from scrflow.pipeline.methods.method import Conclusion, Engine, LaterWork, later_stage
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.rounds import InRounds
from scrflow.tasks.errors import InputError
from scrflow.tasks.guided.designer import Designer
from scrflow.tasks.guided.outlay import FEWEST_PATHS
from scrflow.tasks.outside.evidence import repeat_count
from scrflow.tasks.proxy.adaptive import SCENARIOS_PER_TERM
from scrflow.tasks.stage import Stage

_USUAL_PATHS, _USUAL_VALUATIONS = 10**5, 2000  # a quarter's budget, by which a run to a tolerance sizes its fit
_CAP = 10  # times that, if the job states no budget
_PICTURED_SCENARIOS = 2**14
_SUSPECT_ROWS = 60  # a small request in each of three hand-offs
_LEAST_CHECK_SHARE, _MOST_CHECK_SHARE = 0.01, 0.04  # of the budget; later rows have more paths than the fit's


def _for_checks(whole: Allowance, repeats: int) -> int:
    """Room in the budget for the repeats in two later hand-offs, and for asking about a rare loss."""
    rows = 2 * repeats + _SUSPECT_ROWS
    paths = 1 if whole.limits.is_deterministic else max(whole.least, FEWEST_PATHS // 2)  # of a row of the fit
    return int(min(max(rows * paths, _LEAST_CHECK_SHARE * whole.budget), _MOST_CHECK_SHARE * whole.budget))


def _with_paths_needed(findings: Findings, tolerance: float | None, allowance: Allowance) -> Findings:
    """If the tolerance was not met."""
    scr, interval = findings.scr, findings.interval
    if findings.tolerance_met is not False or not (scr and interval and tolerance and findings.inner_paths):
        return findings
    allowed, reach = tolerance * abs(scr), (findings.missed_event_scr or scr) - scr
    of_rows = max(((interval[1] - interval[0]) / 2 / allowed) ** 2, 1.0) / (1 - FRESH_SHARE)
    growth = sizes.MARGIN * max(of_rows, reach / allowed)
    needed = int(float(f"{findings.inner_paths * growth:.2g}"))
    remedies = [f"raise method.budget to {needed:,}"] if needed > allowance.budget else []
    remedies += ["raise method.exchanges by 2"] if allowance.limits.hand_offs else []
    warning = f"About {needed:,} {allowance.limits.unit} in all would meet the tolerance."
    if remedies:
        warning += f" To go on with the answers so far, {' and '.join(remedies)}."
    return replace(findings, warnings=[*findings.warnings, warning])


@dataclass(frozen=True)
class OnSoftware:
    method: InRounds
    """It has a budget."""
    problem: Problem
    allowance: Allowance
    fit_size: list[int]

    @classmethod
    def of(cls, method: InRounds, problem: Problem, terms: int) -> "OnSoftware":
        """`terms` are the fewest that the guide will have."""
        software, limits = problem.valuer.software, problem.valuer.limits
        assert software is not None
        usual = _USUAL_VALUATIONS if limits.is_deterministic else _USUAL_PATHS
        cap = min(_CAP * usual, limits.rows or _CAP * usual) if limits.is_deterministic else _CAP * usual
        budget = method.budget or cap
        allowance = Allowance(limits, budget - _for_checks(Allowance(limits, budget), repeat_count(software)))
        fit_size = allowance.fit(min(allowance.budget, usual) if method.tolerance else allowance.budget, terms)
        if (given := problem.valuer.held) and len(given.fitting) < SCENARIOS_PER_TERM * terms:
            raise InputError(
                f"model.fitting: {len(given.fitting):,} scenarios are too few for a guide of {terms} terms. Remove the "
                "key, and a fit is requested."
            )
        return cls(method.model_copy(update={"budget": budget}), problem, allowance, fit_size)

    def _pictured(self) -> Stage:
        return plan_rows(self.problem, "picture", "forecast", _PICTURED_SCENARIOS, drawn=True)

    def plan(self) -> list[Stage]:
        problem, allowance = self.problem, self.allowance
        stages = [self._pictured(), *([] if problem.valuer.held else [fit_stage(problem, *self.fit_size)])]
        today = max(self.method.today_paths or 0, allowance.fewest_today)
        today = 0 if problem.value0 is not None else 1 if allowance.limits.is_deterministic else today
        allowance.require(sum(stage.inner_paths for stage in stages) + today)
        return stages

    def later_work(self, planned: list[Stage]) -> LaterWork:
        left = self.allowance.budget - sum(stage.inner_paths for stage in planned)
        return LaterWork(later_stage(self.problem, left, self.allowance.least, 1))

    def estimate(self, engine: Engine, degree: int | None) -> Conclusion:
        problem, given, fit = self.problem, self.problem.valuer.held, None
        if not given:
            engine.simulate(fit := fit_stage(problem, *engine.decide("fit", lambda: self.fit_size)))
        engine.simulate(pictured := self._pictured())
        designer = Designer(problem.model, problem.drivers.names, problem.level, "random", degree)
        run = OutsideRun(self.method, problem, engine, designer, pictured, allowance=self.allowance, valued_fit=fit)
        findings, sample, loss_model = self.method.run_rounds(engine, f"level {problem.level}", run, run.loss_model)
        if given and given.validation:
            unused = 'model.validation was not used: the correction takes its place. Method "lsmc" uses it.'
            findings = replace(findings, advice=[*findings.advice, unused])
        return Conclusion(_with_paths_needed(findings, self.method.tolerance, self.allowance), sample, loss_model)
