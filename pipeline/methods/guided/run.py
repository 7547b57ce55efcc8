"""One guided run: a series of generations. A round starts a generation or enlarges it.

Each has its own guide, fitted to all that came before, and its own rows, which therefore test that guide fairly. The
last one's estimate is the result. What the earlier ones met stays in the guide, or else in the evidence against it.
"""

import math
from dataclasses import dataclass, field, replace

from scrflow.pipeline.methods.contributions import tail_group_findings
from scrflow.pipeline.methods.findings import Findings, LevelRow
from scrflow.pipeline.methods.guided import sizes
from scrflow.pipeline.methods.guided.capital import guide_loss_model
from scrflow.pipeline.methods.guided.plans import GuidedRound, Needs, row_counts
from scrflow.pipeline.methods.guided.stages import Generation, fitted, scout_stage, scouts_of
from scrflow.pipeline.methods.guided.stopping import StopVerdict, judge, with_fresh_rows
from scrflow.pipeline.methods.loss_model import LossModel
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.rounds import InRounds, Measurement
from scrflow.pipeline.methods.today import missed_chance, risk_findings, value_today, weigh_today
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.guided.blocks import GuideDesign
from scrflow.tasks.guided.correction import Measured, measure
from scrflow.tasks.guided.design import GenerationDesign, Outlook
from scrflow.tasks.guided.designer import Designer
from scrflow.tasks.guided.evidence import Valued
from scrflow.tasks.guided.mixture import WIDENED
from scrflow.tasks.guided.outlay import FEWEST_PATHS, FEWEST_ROWS
from scrflow.tasks.risk.losses import LossSample
from scrflow.tasks.stage import WEIGHT, Document, Stage

FEWEST_CORRECTION_PATHS = 2 * FEWEST_ROWS * FEWEST_PATHS
_WORRYING_SHARE = 0.2  # of the tail's chance: if so common an event could have been missed, the result warns


def today_size(problem: Problem, asked: int | None, wanted: float) -> int:
    if problem.value0 is not None:
        return 0
    if asked:
        return asked + asked % 2
    step = power_of_two(wanted / 4, sizes.TODAY_STEP, 2**40)
    return max(sizes.FEWEST_TODAY_PATHS, int(wanted // step) * step)


@dataclass(frozen=True)
class _Found:
    measured: Measured
    generations: list[Generation]
    reach: float
    """How far an event that could have been missed would raise the VaR."""
    verdict: StopVerdict


def _level_rows(last: GuidedRound, measured: Measured) -> list[LevelRow]:
    shapes = [
        ("proxy", last.outer, 0, 0),
        ("half the paths", last.aimed, last.design.inner // 2, 0),
        ("all the paths", last.aimed, last.design.inner, last.aimed_paths),
        ("survey", last.survey, last.design.survey_paths, last.survey_paths),
    ]
    return [
        LevelRow(level=name, scenarios=scenarios, paths=paths, mean=mean, variance=variance, cost=cost)
        for (name, scenarios, paths, cost), (mean, variance) in zip(shapes, measured.levels, strict=True)
    ]


def _warnings(measured: Measured, missed: float, level: float) -> list[str]:
    warnings = []
    if measured.is_swamped:
        warnings.append(
            "Inner noise is too large here for all its bias to be removed. What is left tends to make the SCR too "
            "high, and the interval is stretched for it. Raise method.budget."
        )
    if missed > _WORRYING_SHARE * min(level, 1 - level):
        warnings.append(
            f"The paths were too few to look for rare events: one with a chance of {100 * missed:.2g}% could have "
            "been missed, and the SCR would then be too low. Raise method.budget."
        )
    return warnings


@dataclass(frozen=True)
class GuidedRun:
    method: InRounds
    problem: Problem
    engine: Engine
    designer: Designer
    fit: Stage
    """It is simulated."""
    _generations: dict[tuple[int, ...], Generation] = field(default_factory=dict)

    def _today_size(self, wanted: float) -> int:
        return today_size(self.problem, self.method.today_paths, wanted)

    def _fitted(self) -> Valued:
        return fitted(self.problem, self.engine, self.fit)

    def _stretch(self, design: GenerationDesign) -> float:
        """By which the intervals of a generation are widened."""
        return 1.0

    def read(self, document: Document) -> GuidedRound:
        return GuidedRound.from_document(document)

    def _outlook(self, round_number: int, guide: GuideDesign, parts: list[Valued], last: Measured | None) -> Outlook:
        scouts = scouts_of(self.problem, self.engine, scout_stage(self.problem, round_number, guide))
        return self.designer.outlook(guide, scouts, parts, last)

    def first(self) -> GuidedRound:
        problem, fit_paths = self.problem, self.fit.inner_paths
        self.method.require_budget(fit_paths + FEWEST_CORRECTION_PATHS + self._today_size(0), problem.level)
        left = self.method.most_paths - fit_paths
        size = sizes.first_round(left, has_tolerance=self.method.tolerance is not None)
        today = self._today_size(size * sizes.FIRST_TODAY_SHARE)
        value0, fit = value_today(problem, self.engine, today).value, self._fitted()
        outlook = self._outlook(1, GuideDesign(WIDENED, self.designer.first_guide(fit), value0), [fit], None)
        total = min(max(size - today, 2 * FEWEST_CORRECTION_PATHS), left - today)
        design = outlook.design(total, is_interim=self.method.tolerance is None and size < left)
        aimed, survey = row_counts(design, total, design.survey_share * total)
        spent = fit_paths + today + aimed * design.inner + survey * design.survey_paths
        is_last_round = total + today == left
        wanted = sizes.GUIDE_VARIANCE / max(design.squared_error, 1e-12) if is_last_round else 0.0
        outer = power_of_two(wanted, sizes.FEWEST_GUIDE_SCENARIOS, sizes.ALWAYS_GUIDE_SCENARIOS)
        return GuidedRound(
            generation=1, design=design, outer=outer, aimed=aimed, survey=survey, today=today, spent=spent
        )

    def _simulated(self, rounds: list[GuidedRound]) -> list[Generation]:
        """All stages are under way before any is read."""
        found = {}
        for number, plan in enumerate(rounds, start=1):
            if plan.generation not in found:
                steering = plan.design.steering
                self.engine.simulate(
                    scout_stage(self.problem, number, GuideDesign(WIDENED, steering.guide, steering.value0))
                )
            found[plan.generation] = plan
        keys = [(plan.generation, plan.outer, plan.aimed, plan.survey) for plan in found.values()]
        for key, plan in zip(keys, found.values(), strict=True):
            if key not in self._generations:
                self._generations[key] = Generation.simulated(self.problem, self.engine, key[0], plan.design, *key[1:])
        return [self._generations[key] for key in keys]

    def measure(self, rounds: list[GuidedRound]) -> Measurement[_Found]:
        problem, engine, last, generations = self.problem, self.engine, rounds[-1], self._simulated(rounds)
        today, generation = value_today(problem, engine, last.today), generations[-1]
        measured = measure(curves := generation.curves(), last.design.widest_scale)
        sample = LossSample(self.fit, last.design.steering.guide.values, today.value, problem.drivers.names)
        today = weigh_today(problem, engine, today, sample)

        # The guide's losses were stored under the first estimate of today's value.
        shift = generation.rows.shift(problem.model, measured.var.value, today.value)
        var, shortfall = measured.var.shifted(shift), measured.shortfall.shifted(shift)
        missed = missed_chance(sum(own.looked_at for own in generations))
        reach = measured.rise(problem.level, missed)
        omits = ["inner bias"] if measured.is_swamped else []
        others = Findings(
            inner_paths=last.spent - today.paths,
            levels=_level_rows(last, measured),
            interval_covers=["outer sampling", "proxy misfit", "inner noise", *([] if omits else ["inner bias"])],
            interval_omits=omits,
            warnings=_warnings(measured, missed, problem.level),
            missed_event_chance=missed,
            missed_event_scr=var.value + reach,
        )
        findings = risk_findings(problem, today, var, shortfall, others)
        groups = tail_group_findings(problem, engine, generation.reduce, WEIGHT, today, var.value, shortfall.value)
        allowed, stretch = (self.method.tolerance or 0.0) * abs(findings.scr), self._stretch(last.design)
        verdict = judge(rounds, curves, measured, of_today=today.loss_half_width, allowed=allowed, stretch=stretch)
        doubts = verdict.doubts | {
            f"An event that the run could have missed would raise the SCR by {reach:.3g}.": reach
        }
        found = _Found(measured, generations, reach, verdict)
        return Measurement(groups.added_to(findings), sample, today, found, doubts)

    def loss_model(self, measurement: Measurement[_Found]) -> LossModel | None:
        if self.problem.capital is None or not self.problem.capital.splits:
            return None
        found, findings = measurement.for_planning, measurement.findings
        parts, steering = self._valued(found), found.generations[-1].design.steering
        loss = self.designer.guide_loss(steering, parts, found.measured, findings.value0)
        return guide_loss_model(self.problem, self.engine, loss, findings)

    def _valued(self, found: _Found) -> list[Valued]:
        return [self._fitted(), *(own.valued() for own in found.generations)]

    def _needs(self, last: GuidedRound, measurement: Measurement[_Found]) -> Needs:
        found, measured = measurement.for_planning, measurement.for_planning.measured
        allowed, survey_paths = (self.method.tolerance or 0.0) * abs(measurement.findings.scr), 0.0
        if allowed:
            margin = sizes.MARGIN if found.reach > allowed else 1.0
            survey_paths = last.survey_paths * min(margin * found.reach / allowed, sizes.MOST_SURVEY_GROWTH)
        candidates = last.design.steering.screen.candidates
        is_blind = candidates == 1 or found.generations[-1].looked_at < sizes.LEAST_SIGHT * last.survey * candidates
        is_sound = not (measured.is_biased or measured.is_swamped or is_blind)
        of_guide, *of_rows = measured.errors
        of_today, whole = measurement.today.loss_half_width, math.hypot(*of_rows)
        # All that the tolerance counts beyond the measured errors is laid to the rows, as only they can lower it.
        counted = math.sqrt(max(found.verdict.half_width**2 - of_guide**2 - of_today**2, 0.0))
        aimed, survey = (counted * error / whole for error in of_rows) if whole else (counted, 0.0)
        most_outer = power_of_two(2 * self.method.most_paths, sizes.ALWAYS_GUIDE_SCENARIOS, sizes.MOST_GUIDE_SCENARIOS)
        errors = of_guide, aimed, survey, of_today
        return Needs(allowed, errors, survey_paths, is_sound, most_outer, found.verdict.least_growth)

    def _next_design(
        self, rounds: list[GuidedRound], found: _Found, needs: Needs, total: int, survey: float
    ) -> tuple[GenerationDesign, int]:
        """With its paths. They are fewer than `total` if a sharper screen lets fewer of them look as far."""
        last, parts, steering = rounds[-1], self._valued(found), rounds[-1].design.steering
        guide = GuideDesign(WIDENED, self.designer.next_guide(steering, parts, found.measured), steering.value0)
        outlook = self._outlook(len(rounds) + 1, guide, parts, found.measured)
        design = outlook.design(total, survey)
        if not needs.allowed or outlook.known.event_chance:
            return design, total
        share = found.generations[-1].looked_at / last.survey_paths / outlook.sight(design)
        spared = max(survey - max(share * needs.survey_paths, last.survey_paths), 0.0)
        total = max(total - int(spared), min(total, last.paths))
        return outlook.design(total, survey - spared), total

    def _with_more_paths(self, rounds: list[GuidedRound], found: _Found, needs: Needs) -> GuidedRound:
        """The last round itself, if the budget allows no more. Its guide scenarios are still to be chosen."""
        last, left = rounds[-1], self.method.most_paths - rounds[-1].spent
        if left < max(sizes.LEAST_ROUND_SHARE * (last.paths + last.today), last.design.survey_paths):
            return last
        wanted, enlarge = needs.paths(last, left)
        today, most_today = last.today, last.today + sizes.MOST_TODAY_OF_REST * left
        if wanted.today > today or self.method.today_paths:
            today = max(today, self._today_size(min(sizes.MARGIN * wanted.today, most_today)))
            today = today if today <= most_today else last.today
        design, kept = last.design, last.paths * enlarge
        most = kept + left - today + last.today
        total = int(wanted.aimed + wanted.survey)
        if not needs.allowed and total + sizes.LAST_ROUND * (wanted.today - last.today) >= most / sizes.LAST_ROUND:
            total = most
        if total > kept:
            total = max(total, int(kept * sizes.LEAST_ENLARGEMENT), FEWEST_CORRECTION_PATHS)
        if (total := min(total, most)) < FEWEST_CORRECTION_PATHS:
            return last
        if enlarge:
            survey_paths = wanted.survey * total / (wanted.aimed + wanted.survey)
            aimed, survey = row_counts(design, total, survey_paths, (last.aimed, last.survey))
        else:
            design, total = self._next_design(rounds, found, needs, total, wanted.survey)
            aimed, survey = row_counts(design, total, design.survey_share * total)
        plan = replace(
            last, generation=last.generation + (not enlarge), design=design, aimed=aimed, survey=survey, today=today
        )
        plan = replace(plan, spent=last.spent + today - last.today + plan.paths - kept)
        return with_fresh_rows(last, plan, self.method.most_paths) if enlarge and needs.allowed else plan

    def following(self, rounds: list[GuidedRound], measurement: Measurement[_Found]) -> GuidedRound | None:
        last, needs = rounds[-1], self._needs(rounds[-1], measurement)
        if last.outer == sizes.MOST_GUIDE_SCENARIOS and sizes.MARGIN * needs.errors[0] > needs.allowed > 0:
            return None
        plan = self._with_more_paths(rounds, measurement.for_planning, needs)
        plan = replace(plan, outer=needs.guide_scenarios(last, plan))
        is_worthwhile = plan.spent > last.spent or (plan.outer > last.outer and (needs.guide_leads or needs.allowed))
        return plan if is_worthwhile else None
