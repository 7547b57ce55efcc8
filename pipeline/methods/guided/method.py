"""The keys of method guided, its first stages, and how it answers a case."""

import math
from dataclasses import replace
from typing import Any

from pydantic import Field, model_validator

from scrflow.pipeline.methods.contributions import check_policy_loss
from scrflow.pipeline.methods.findings import Findings, RiskFindings
from scrflow.pipeline.methods.guided.allowance import Allowance, FirstSamples
from scrflow.pipeline.methods.guided.capital import forecast_stage, loss_model, with_groups
from scrflow.pipeline.methods.guided.designer import Designer
from scrflow.pipeline.methods.guided.held import from_answers, from_files, measured_again, samples_to_keep
from scrflow.pipeline.methods.guided.planner import Planner
from scrflow.pipeline.methods.guided.proxy import kept_proxy
from scrflow.pipeline.methods.guided.run import GuidedRun
from scrflow.pipeline.methods.guided.simulations import FEWEST_OUTER, MOST_OUTER, Found, Simulations
from scrflow.pipeline.methods.guided.stages import GuidedRound, Stages, picture_stage
from scrflow.pipeline.methods.loss_model import LossModel, LossPlan
from scrflow.pipeline.methods.method import Conclusion, Engine, LaterWork, later_stage
from scrflow.pipeline.methods.planning import Problem, too_many_drivers
from scrflow.pipeline.methods.rounds import InRounds, Measurement
from scrflow.pipeline.schema.tables import Count
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.capital.case import Case
from scrflow.tasks.errors import InputError
from scrflow.tasks.guided.mixture import WIDENED
from scrflow.tasks.outside.answers import Inheritance
from scrflow.tasks.proxy.adaptive import SCENARIOS_PER_TERM
from scrflow.tasks.stage import Document, Stage

_DEFAULT_TOLERANCE = 0.005  # well below the uncertainty of any calibration, and reached in seconds by a fast model
_DRIVER_LIMIT = 1000  # the coordinator holds a term for each, in every scenario that is fitted


class Guided(InRounds):
    visits_far_scenarios = True
    makes_requests = True
    uses_held_valuations = True

    degree: Count | None = Field(
        default=None, ge=1, le=12, description="Force the proxy's total degree. If left out, its terms are chosen."
    )

    @model_validator(mode="before")
    @classmethod
    def _have_a_target(cls, table: dict[str, Any]) -> dict[str, Any]:
        is_open = table.get("budget") is None and table.get("tolerance") is None
        return table | {"tolerance": _DEFAULT_TOLERANCE} if is_open else table

    def hand_offs(self, problem: Problem) -> int:
        return 1 if problem.valuer.held else 2

    def _terms(self, problem: Problem) -> int:
        if (count := len(problem.drivers.names)) > _DRIVER_LIMIT:
            raise too_many_drivers(problem, count, _DRIVER_LIMIT)
        terms = math.comb(count + (self.degree or 1), self.degree or 1)
        if terms > _DRIVER_LIMIT + 1:
            raise InputError(
                f"method.degree: {count} drivers make {terms:,} terms, and the limit is {_DRIVER_LIMIT + 1:,}. "
                "Lower it or leave it out."
            )
        return terms

    def _allowance(self, problem: Problem, inherited: Inheritance | None = None) -> Allowance:
        allowance = Allowance.of(problem, self.budget, has_tolerance=self.tolerance is not None)
        return allowance.after(inherited) if inherited else allowance

    def plan_loss_model(self, problem: Problem) -> LossPlan:
        return LossPlan(problem.drivers.names, forecast_stage(problem), {})

    def plan(self, problem: Problem) -> list[Stage]:
        check_policy_loss(problem, "inner")
        terms, given = self._terms(problem), problem.valuer.held
        if given and len(given.fitting) < SCENARIOS_PER_TERM * terms:
            raise InputError(
                f"model.fitting: {len(given.fitting):,} scenarios are too few for a proxy of {terms} terms. Remove the "
                "key, and a fit is requested."
            )
        sizes = self._allowance(problem).first_samples(problem, terms, self.today_paths, has_pilot=given is None)
        pilots = [Stages.of(problem).pilot(sizes)] if sizes.pilot else []
        return [picture_stage(problem), *pilots]

    def later_work(self, problem: Problem, planned: list[Stage]) -> LaterWork:
        """Stages like those of a real run: half of the paths screen, and the proxy values about as many scenarios."""
        allowance, stages = self._allowance(problem), Stages.of(problem)
        if problem.valuer.software:
            left = allowance.budget - sum(stage.inner_paths for stage in planned)
            return LaterWork(later_stage(problem, left, allowance.least, 1))
        paths, most = self.later_paths(planned)

        def valued(paths: int) -> Stage:
            return later_stage(problem, paths, power_of_two(math.sqrt(paths) / 16, 4), 2)

        outer = min(max(paths, 4 * FEWEST_OUTER), MOST_OUTER)
        others = [
            stages.proxy_losses("proxy", "proxy", 0, outer, None, WIDENED),
            later_stage(problem, paths // 2, 2, 1),
        ]
        return LaterWork(valued(paths // 2), others, None if most is None else valued(most))

    def estimate(self, problem: Problem, engine: Engine) -> Conclusion:
        findings, sample, losses = self.answer(problem, engine, Case())
        if (given := problem.valuer.held) and given.validation:
            unused = 'model.validation was not used: the correction takes its place. Method "lsmc" uses it.'
            findings = replace(findings, advice=[*findings.advice, unused])
        return Conclusion(self._with_paths_needed(problem, findings), sample, losses)

    def answer(self, problem: Problem, engine: Engine, case: Case, name: str = "") -> Conclusion:
        """The risk measures of a case, whose losses count from the run's own value today.

        A case other than the run's own needs a `name`, which keeps its stages apart.
        """
        engine.simulate(picture_stage(problem))
        inherited, stages = engine.inheritance(), Stages.of(problem, engine, case, name)
        allowance = self._allowance(problem, inherited)
        held = [*(from_answers(problem, inherited) if inherited else []), *from_files(problem)]
        simulations = Simulations(problem, engine, stages, allowance)
        if inherited and inherited.samples and not name and not engine.decided("first samples"):
            found = measured_again(Designer(simulations, FirstSamples(0, 1, 1, 0, 1, 0), self.degree, held), inherited)
            if self.is_met(found) or not allowance.is_worth_going_on:
                kept = kept_proxy(simulations, samples_to_keep(problem, inherited, found), self.degree, found)
                findings = replace(self.with_verdict(found, None), proxy=kept.summary)
                return Conclusion(findings, found.sample, loss_model(simulations, kept, findings))

        def first_samples() -> Document:
            return allowance.first_samples(
                problem, self._terms(problem), self.today_paths, has_pilot=not held
            ).document()

        sizes = FirstSamples.from_document(engine.decide(f"first samples{stages.suffix}", first_samples))
        planner = Planner(simulations, Designer(simulations, sizes, self.degree, held), self.today_paths)
        run = GuidedRun(simulations, planner, self.tolerance or 0.0)

        def concluded(rounds: list[GuidedRound], found: Measurement[Found]) -> tuple[RiskFindings, LossModel | None]:
            findings = with_groups(simulations, rounds[-1].generation.multiple, found)
            findings = replace(findings, inner_paths=findings.inner_paths + (inherited.paths if inherited else 0))
            if name:
                return findings, None
            kept = kept_proxy(simulations, [*held, *run.samples(rounds, found.for_planning.anchor)], self.degree, found)
            return replace(findings, proxy=kept.summary), loss_model(simulations, kept, findings)

        return self.run_rounds(engine, stages.name("guided"), run, concluded)

    def _with_paths_needed(self, problem: Problem, findings: Findings) -> Findings:
        """If outside software has not met the tolerance, since its users must book their runs."""
        scr, interval, limits = findings.scr, findings.interval, problem.valuer.limits
        if findings.tolerance_met is not False or not (scr and interval and self.tolerance and limits.gives_only_means):
            return findings
        allowed, reach = self.tolerance * abs(scr), (findings.missed_event_scr or scr) - scr
        growth = 1.5 * max(((interval[1] - interval[0]) / 2 / allowed) ** 2, reach / allowed, 1.0)
        needed = int(float(f"{(findings.inner_paths or 0) * growth:.2g}"))
        remedies = [f"raise method.budget to {needed:,}"] if needed > self._allowance(problem).budget else []
        remedies += ["raise method.exchanges by 2"] if limits.hand_offs else []
        warning = f"About {needed:,} {limits.unit} in all would meet the tolerance."
        if remedies:
            warning += f" To go on with the answers so far, {' and '.join(remedies)}."
        return replace(findings, warnings=[*findings.warnings, warning])
