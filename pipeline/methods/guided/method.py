"""The keys of method guided, its first stages, and a run from start to end."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from pydantic import Field, model_validator

from scrflow.pipeline.methods.contributions import check_policy_loss
from scrflow.pipeline.methods.correction.questions import why_not_valued
from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.guided.allowance import Allowance, FirstSamples
from scrflow.pipeline.methods.guided.capital import forecast_stage, loss_model, with_groups
from scrflow.pipeline.methods.guided.checked import checked_proxy
from scrflow.pipeline.methods.guided.designer import Designer
from scrflow.pipeline.methods.guided.held import from_answers, from_files, measured_again, samples_to_keep
from scrflow.pipeline.methods.guided.planner import Planner
from scrflow.pipeline.methods.guided.proxy import kept_proxy
from scrflow.pipeline.methods.guided.questions import Sharing, Spent
from scrflow.pipeline.methods.guided.run import GuidedRun
from scrflow.pipeline.methods.guided.simulations import FEWEST_OUTER, MOST_OUTER, Simulations
from scrflow.pipeline.methods.guided.stages import Stages, picture_stage
from scrflow.pipeline.methods.loss_model import LossPlan
from scrflow.pipeline.methods.management import check_parameters
from scrflow.pipeline.methods.method import Conclusion, Engine, LaterWork, later_stage
from scrflow.pipeline.methods.planning import Problem, too_many_drivers
from scrflow.pipeline.methods.rounds import InRounds
from scrflow.pipeline.schema.tables import Count
from scrflow.pipeline.schema.what_if import WhatIfTable
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.errors import InputError
from scrflow.tasks.guided.mixture import WIDENED
from scrflow.tasks.outside.answers import Inheritance
from scrflow.tasks.proxy.adaptive import SCENARIOS_PER_TERM
from scrflow.tasks.stage import Document, Stage

_DEFAULT_TOLERANCE = 0.005  # well below the uncertainty of any calibration, and reached in seconds by a fast model
_DRIVER_LIMIT = 1000  # the coordinator holds a term for each, in every scenario that is fitted


class Guided(InRounds):
    may_change = InRounds.may_change | {"what_if", "correct"}
    visits_far_scenarios = True
    makes_requests = True
    uses_held_valuations = True

    degree: Count | None = Field(
        default=None, ge=1, le=12, description="Force the proxy's total degree. If left out, its terms are chosen."
    )
    what_if: WhatIfTable | None = Field(default=None, description="Further SCRs from the same run.")
    correct: bool = Field(
        default=True, description="Correct the figures beside the SCR by valuations too. If not, they are the proxy's."
    )

    @model_validator(mode="before")
    @classmethod
    def _have_a_target(cls, table: dict[str, Any]) -> dict[str, Any]:
        is_open = table.get("budget") is None and table.get("tolerance") is None
        return table | {"tolerance": _DEFAULT_TOLERANCE} if is_open else table

    def what_ifs(self) -> WhatIfTable | None:
        return self.what_if

    def corrects(self, problem: Problem) -> bool:
        return self.correct and not why_not_valued(problem, problem.drivers.names)

    def _sharing(self, problem: Problem, allowance: Allowance) -> Sharing | None:
        """None if there is no question to correct."""
        if not problem.asked or not self.corrects(problem):
            return None
        least = allowance.fewest(self._terms(problem), self.today_paths or 0)
        return Sharing(problem, allowance, self.budget, self.tolerance, math.ceil(1.4 * least))

    def _check_parameters(self, problem: Problem) -> None:
        check_parameters(problem, picture_stage(problem))
        if self.what_if and self.what_if.parameters and not self.corrects(problem):
            remedy = "Give the model a method state_at(drivers)" if self.correct else "Remove method.correct"
            raise InputError(
                f"method.what_if.parameters: guided fits no proxy to them, so they must be valued. {remedy}."
            )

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
        self._check_parameters(problem)
        if sharing := self._sharing(problem, allowance := self._allowance(problem)):
            allowance = replace(allowance, budget=sharing.of_total())
        sizes = allowance.first_samples(problem, terms, self.today_paths, has_pilot=given is None)
        pilots = [Stages(problem).pilot(sizes)] if sizes.pilot else []
        return [picture_stage(problem), *pilots]

    def later_work(self, problem: Problem, planned: list[Stage]) -> LaterWork:
        """Stages like those of a real run: half of the paths screen, and the proxy values about as many scenarios."""
        allowance, stages = self._allowance(problem), Stages(problem)
        if problem.valuer.software:
            caps = 2 if (sharing := self._sharing(problem, allowance)) and not sharing.is_shared else 1
            left = caps * allowance.budget - sum(stage.inner_paths for stage in planned)
            return LaterWork(later_stage(problem, left, allowance.least, 1))
        paths, most = self.later_paths(planned)
        if most and (sharing := self._sharing(problem, allowance)):
            paths += sharing.first_paths

        def valued(paths: int) -> Stage:
            return later_stage(problem, paths, power_of_two(math.sqrt(paths) / 16, 4), 2)

        outer = min(max(paths, 4 * FEWEST_OUTER), MOST_OUTER)
        others = [
            stages.proxy_losses("proxy", "proxy", 0, outer, None, WIDENED),
            later_stage(problem, paths // 2, 2, 1),
        ]
        return LaterWork(valued(paths // 2), others, None if most is None else valued(most))

    def estimate(self, problem: Problem, engine: Engine) -> Conclusion:
        inherited, stages = engine.inheritance(), Stages(problem)
        allowance, series = self._allowance(problem, inherited), stages.name("guided")
        if sharing := self._sharing(problem, allowance):
            allowance = replace(allowance, budget=sharing.of_stored_total(engine, series))
        engine.simulate(picture_stage(problem))
        (findings, sample, answers, checked), last = self._total(
            Simulations(problem, engine, stages, allowance), sharing
        )
        findings, warnings = self._with_paths_needed(problem, findings), []
        if (given := problem.valuer.held) and given.validation:
            unused = 'model.validation was not used: the correction takes its place. Method "lsmc" uses it.'
            findings = replace(findings, advice=[*findings.advice, unused])
        if not self.tolerance and last.hand_offs >= allowance.hand_offs and 1.5 * last.paths < allowance.budget:
            unused = "Much of the budget is unused, since no hand-off is left. To use it, raise method.exchanges by 2."
            findings = replace(findings, advice=[*findings.advice, unused])
        assert answers is not None
        if sharing:
            findings, answers = sharing.corrected(engine, last, answers.proxy, findings)
        elif self.correct and (reason := why_not_valued(problem, problem.drivers.names)):
            warnings.append(reason)
        return Conclusion(replace(findings, warnings=findings.warnings + warnings), sample, answers, checked)

    def _total(self, simulations: Simulations, sharing: Sharing | None) -> tuple[Conclusion, Spent]:
        problem, engine, allowance = simulations.problem, simulations.engine, simulations.allowance
        inherited, series = engine.inheritance(), simulations.stages.name("guided")
        held = [*(from_answers(problem, inherited) if inherited else []), *from_files(problem)]
        if inherited and inherited.samples and not engine.decided("first samples"):
            found = measured_again(Designer(simulations, FirstSamples(0, 1, 1, 0, 1, 0), self.degree, held), inherited)
            if self.is_met(found) or not allowance.is_worth_going_on:
                kept = kept_proxy(simulations, samples_to_keep(problem, inherited, found), self.degree, found)
                findings = replace(self.with_verdict(found, None), proxy=kept.summary)
                checked = partial(checked_proxy, simulations, [], [], found.for_planning)
                conclusion = Conclusion(findings, found.sample, loss_model(simulations, kept, findings), checked)
                return conclusion, Spent(inherited.paths, inherited.hand_offs)

        def first_samples() -> Document:
            return allowance.first_samples(
                problem, self._terms(problem), self.today_paths, has_pilot=not held
            ).document()

        sizes = FirstSamples.from_document(engine.decide("first samples", first_samples))
        planner = Planner(simulations, Designer(simulations, sizes, self.degree, held), self.today_paths)
        beside = partial(sharing.start, engine, allowance.budget) if sharing and allowance.limits.hand_offs else None
        run = GuidedRun(simulations, planner, self.tolerance or 0.0, beside)
        own = self.model_copy(update={"budget": allowance.budget}) if sharing and self.budget else self
        ended = own.run_rounds(engine, series, run)
        rounds, found, last = ended.rounds, ended.found, ended.rounds[-1]
        engine.decide(f"end of {series} at {last.spent}", lambda: True)

        findings = with_groups(simulations, last, found)
        findings = replace(findings, inner_paths=findings.inner_paths + (inherited.paths if inherited else 0))
        kept = kept_proxy(simulations, [*held, *run.samples(rounds, found.for_planning.anchor)], self.degree, found)
        findings = own.concluded(ended, replace(findings, proxy=kept.summary))
        pilots = [simulations.valued(stage) for stage in planner.designer.pilots()]
        checked = partial(checked_proxy, simulations, rounds, pilots, found.for_planning)
        conclusion = Conclusion(findings, found.sample, loss_model(simulations, kept, findings), checked)
        return conclusion, Spent(last.spent, last.hand_offs)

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
