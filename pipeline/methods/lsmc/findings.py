"""All that a run finds out from a fit, as fields of the result."""

from dataclasses import dataclass, replace

import numpy as np

from scrflow.pipeline.methods.contributions import groups_today, proxy_group_findings
from scrflow.pipeline.methods.correction.corrected import CorrectedLoss
from scrflow.pipeline.methods.findings import GROUPS_MISFIT, PROXY_MISFIT, Findings, FittedLosses, ProxySummary
from scrflow.pipeline.methods.forecast import sample_scenarios, scenario_sets, size_key
from scrflow.pipeline.methods.group_rows import Contributions
from scrflow.pipeline.methods.loss_model import CaseAnswer, LossModel, Start
from scrflow.pipeline.methods.loss_sample import prefix_convergence, stage_sample
from scrflow.pipeline.methods.lsmc.correction import FitCheck
from scrflow.pipeline.methods.lsmc.fitting import Fit
from scrflow.pipeline.methods.lsmc.validation import ValidationTable, scr_region, validate_given, validate_simulated
from scrflow.pipeline.methods.management import Management, plan_today_managed
from scrflow.pipeline.methods.method import Conclusion, Engine
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.proxy_summary import proxy_summary
from scrflow.pipeline.methods.today import Today, own_funds_today, risk_findings, value_today, weigh_today
from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.capital.loss import ProxyLoss, as_state, refitted_values
from scrflow.tasks.capital.trial import direction
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.estimate import jackknife_error
from scrflow.tasks.proxy.misfit import TailResiduals, base_misfit, tail_misfit
from scrflow.tasks.risk.losses import histogram
from scrflow.tasks.risk.tail import TailWindow
from scrflow.tasks.stage import Stage

_LEVELS = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
_BINS = 60


def _described(fit: Fit, basis: str, base: dict[str, float], pairs: list[list[str]] | None) -> ProxySummary:
    return proxy_summary(
        fit.proxy,
        base,
        fit.ranges,
        basis=basis,
        design=fit.stage.kind,
        scenarios=fit.stage.scenarios,
        terms=fit.terms,
        at_limit=fit.at_limit,
        pairs=pairs,
    )


def _fitted_losses(losses: Floats) -> FittedLosses:
    edges, shares = histogram(losses, _BINS)
    return FittedLosses(
        scenarios=len(losses),
        levels=list(_LEVELS),
        quantiles=np.quantile(losses, _LEVELS, method="inverted_cdf").tolist(),
        edges=edges.tolist(),
        shares=shares.tolist(),
    )


@dataclass(frozen=True)
class Wanted:
    basis: str
    forecast: Stage | None
    today_paths: int
    validation: ValidationTable | None
    surfaces: list[list[str]] | None
    correction: FitCheck | None


@dataclass(frozen=True)
class _Forecast:
    """The fit on real-world scenarios."""

    problem: Problem
    engine: Engine
    fit: Fit
    asked: Wanted
    stage: Stage
    base: dict[str, float]
    seen: State
    """A sample of the scenarios."""

    def _loss_model(self, value0: Floats, error: float = 0.0, value0_error: float = 0.0) -> LossModel:
        """`value0` is (1 + refit,), and the errors are as in `Start`."""
        problem, engine, fit = self.problem, self.engine, self.fit
        loss, today = ProxyLoss.of(fit.proxy, value0), float(value0[0])
        sign = direction(problem.model, self.seen, fit.proxy.predict(self.seen), today)
        return LossModel(
            problem.model,
            loss,
            self.base,
            {"": fit.ranges},
            problem.level,
            scenario_sets(problem, engine, self.stage),
            Start(today, own_funds_today(problem, value0), sign, error, value0_error),
            managed=Management(problem, engine, plan_today_managed(problem, fit.stage), loss, self.base),
        )

    def _today_from_files(self, sample: Sample) -> tuple[Today, LossModel, list[str]]:
        """The proxy's value at the base, unless the fitting rows there show it to be off."""
        proxy, base = self.fit.proxy, as_state(self.base)
        loss_model = self._loss_model(fitted := refitted_values(proxy, base)[:, 0])
        region, scr = scr_region(self.engine, self.stage, loss_model.total), loss_model.total.var.sampled.value
        if (off := base_misfit(proxy, sample, base, region, scr)) is None:
            return Today(float(fitted[0])), loss_model, []
        value0 = fitted + np.append(off.gap, off.leave_outs)
        warning = (
            f"The proxy misfits at the base: it gives {fitted[0]:.6g}, and the {off.rows:,} fitting scenarios nearest "
            f"to the base give {value0[0]:.6g}. Today's value is taken from those, and its error is in the intervals. "
            "Give model.value0 if you know it. The proxy may misfit elsewhere too, so validate it."
        )
        return Today(float(value0[0]), jackknife_error(value0[1:])), self._loss_model(value0), [warning]

    def _today(self) -> tuple[Today, LossModel, list[str]]:
        problem, engine = self.problem, self.engine
        if problem.valuer.held and problem.value0 is None:
            return self._today_from_files(problem.valuer.held.fitting)
        today = value_today(problem, engine, self.asked.today_paths)
        today = weigh_today(problem, engine, today, stage_sample(problem, self.stage, self.fit.proxy, today.value))
        return today, self._loss_model(np.array([today.value]), today.loss_half_width, today.half_width), []

    def _misfit_warnings(self, total: CaseAnswer) -> list[str]:
        """If the scenarios are the fitting ones, the tail's own paths can show a misfit."""
        window = TailWindow.of(total.tail, total.level)
        sums = self.engine.reduce(self.stage, TailResiduals(self.fit.proxy, total.start.value0, window))
        key = {"optimal": "terms", "adaptive": "outer"}.get(self.asked.basis, "degree")
        for (gap, doubt), figure in zip(map(tail_misfit, sums), (total.var, total.shortfall), strict=True):
            if abs(gap) > max(doubt, figure.estimate.half_width / 2, 1e-6 * abs(total.var.sampled.value)):
                return [
                    f"The proxy misfits the tail: simulated losses there differ from fitted ones by {gap:+.3g} on "
                    f"average, and noise explains at most {doubt:.2g}. Raise method.{key}, or use another method."
                ]
        return []

    def conclusion(self) -> Conclusion:
        problem, engine, fit, asked, stage = self.problem, self.engine, self.fit, self.asked, self.stage
        today, loss_model, warnings = self._today()
        total, sample = loss_model.total, stage_sample(problem, stage, fit.proxy, today.value)
        corrected = asked.correction.started(engine, loss_model) if asked.correction else None
        managed = plan_today_managed(problem, fit.stage).values()
        paths = fit.stage.inner_paths + sum(own.inner_paths * len(own.policies) for own in managed)

        proxy, values = _described(fit, asked.basis, self.base, asked.surfaces), fit.proxy.predict(self.seen)
        proxy["forecast"] = stage.scenarios
        proxy["losses"] = _fitted_losses(problem.model.loss(self.seen, values, today.value, range(len(values))))
        if stage.kind == "forecast":
            proxy["outside"] = total.outside[""].outside / total.outside[""].scenarios
            warnings += total.extrapolation_warnings()
        else:
            warnings += self._misfit_warnings(total)

        validation = None
        if problem.valuer.held:
            region = scr_region(engine, stage, total)
            proxy["scr_region"] = {name: region[name].tolist() for name in fit.drivers}
        elif asked.validation is not None:
            validation, doubts = validate_simulated(
                problem, engine, fit, asked.validation, stage, total, self.base, self.seen
            )
            paths, warnings = paths + validation["inner_paths"], warnings + doubts
        others = Findings(
            outer=stage.scenarios,
            inner_paths=paths,
            proxy=proxy,
            validation=validation,
            convergence=prefix_convergence(sample, total.tail, problem.level),
            interval_covers=["outer sampling", "the fit's noise"],
            interval_omits=[PROXY_MISFIT],
            missed_event_chance=1.0,  # a polynomial can miss an event however often the fit meets it
            warnings=warnings,
        )
        var, shortfall = total.var.estimate, total.shortfall.estimate
        found = risk_findings(problem, today, var, shortfall, others, size_key(problem, stage))
        groups = proxy_group_findings(problem, engine, fit.stage, fit.proxy, today, total.tail, real_world=stage)
        findings = Findings(**vars(groups.added_to(found)))
        if asked.correction and corrected:
            findings, answers = asked.correction.applied(corrected, findings)
            return Conclusion(self._with_checked(groups, corrected, today, findings), sample, answers)
        return Conclusion(findings, sample, loss_model)

    def _with_checked(self, fitted: Contributions, check: CorrectedLoss, today: Today, findings: Findings) -> Findings:
        """The valuations that checked the SCR give its split too. Only the means at the horizon stay the proxy's."""
        if fitted.groups is None:
            return findings
        start = groups_today(self.problem, self.engine, today, len(fitted.groups.names))
        if checked := start and check.groups(start):
            return fitted._replace(groups=checked._replace(means=fitted.groups.means)).added_to(findings)
        return replace(findings, interval_omits=[*findings.interval_omits, GROUPS_MISFIT])


def conclude(problem: Problem, engine: Engine, fit: Fit, asked: Wanted) -> Conclusion:
    seen = sample_scenarios(problem, engine, asked.forecast or fit.stage).state
    base = problem.drivers.base(seen, fit.drivers)
    if asked.forecast is None:
        proxy = _described(fit, asked.basis, base, asked.surfaces)
        conclusion = Conclusion(Findings(value0=problem.value0, proxy=proxy))
    else:
        conclusion = _Forecast(problem, engine, fit, asked, asked.forecast, base, seen).conclusion()
    found = conclusion.findings
    validation, warnings = found.validation, list(found.warnings)
    if (held := problem.valuer.held) and held.validation:
        scale = abs(found.scr or problem.value0 or 0.0)
        scale = scale or float(sample_scenarios(problem, engine, fit.stage).mean().std()) or 1.0
        validation, doubts = validate_given(held.validation, fit, asked.validation or ValidationTable(), scale)
        warnings += doubts
    if fit.proxy.rank < fit.terms:
        warnings.append(
            f"Only {fit.proxy.rank} of the {fit.terms} terms can be told apart: some drivers "
            "move together or take few values. The fit uses the combinations that can."
        )
    found = replace(found, validation=validation, warnings=warnings, outer=fit.stage.scenarios)
    return conclusion._replace(findings=found)
