"""A guided run on outside software: the same estimator, in rounds that need few hand-offs.

The fit takes one hand-off. A round takes one, or two if its survey screens candidates: the picked ones come last.
Today's value goes with the first of them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scrflow.pipeline.methods.findings import ProxyCorrection, RiskFindings
from scrflow.pipeline.methods.guided import from_files, sizes
from scrflow.pipeline.methods.guided.allowance import Allowance, predicted_errors, row_counts, stretch
from scrflow.pipeline.methods.guided.capital import guide_loss_model
from scrflow.pipeline.methods.guided.plans import GuidedRound
from scrflow.pipeline.methods.guided.run import GuidedRun
from scrflow.pipeline.methods.guided.stages import Generation, fitted
from scrflow.pipeline.methods.guided.stopping import FRESH_SHARE, with_fresh_rows
from scrflow.pipeline.methods.loss_model import LossModel
from scrflow.pipeline.methods.rounds import Measurement
from scrflow.pipeline.methods.today import FromBaseRows
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.guided.blocks import GuideDesign
from scrflow.tasks.guided.design import GenerationDesign, Outlook
from scrflow.tasks.guided.evidence import Valued
from scrflow.tasks.guided.explaining import GuideLoss
from scrflow.tasks.guided.fitting import fit_guide
from scrflow.tasks.guided.mixture import WIDENED
from scrflow.tasks.multilevel.exceedance import Exceedance
from scrflow.tasks.stage import Stage

_INTERIM_SHARE, _PILOT_SHARE = 0.3, 0.1  # of what is left, for a round that improves the guide or measures the noise
_MARGIN, _LAST_MARGIN = 1.15, 1.5  # on the paths that a tolerance seems to need, and if no round can follow
_PREDICTED_MARGIN = 1.25  # on errors that are only predicted
_MOST_ENLARGEMENT = 2.5  # beyond it, a new generation repays the one that it discards
_FEWEST_GUIDE_SCENARIOS, _MOST_GUIDE_SCENARIOS = 2**17, 2**23  # they cost the software nothing


def _hand_offs(before: GuidedRound | None, plan: GuidedRound) -> int:
    if before and plan.spent == before.spent:
        return 0
    is_surveyed = before is None or plan.generation != before.generation or plan.survey > before.survey
    return 1 + (is_surveyed and plan.design.steering.screen.paths > 0)


def _has_noise(valued: Valued) -> bool:
    """If not, the software is deterministic or ignores its seed."""
    return bool(np.ptp(valued.valuations.batch_means, axis=1).any())


def _stretched(findings: RiskFindings, factor: float) -> RiskFindings:
    def about(value: float, interval: tuple[float, float]) -> tuple[float, float]:
        return value + factor * (interval[0] - value), value + factor * (interval[1] - value)

    shortfall = about(findings.expected_shortfall, findings.expected_shortfall_interval)
    return replace(findings, interval=about(findings.scr, findings.interval), expected_shortfall_interval=shortfall)


def _proxy_scr(generation: Generation) -> float:
    curves = generation.curves()
    return Exceedance(curves.grid.nodes, *curves.guide_tails.mean(axis=1)).root(1 - curves.level)


@dataclass(frozen=True, kw_only=True)
class OutsideRun(GuidedRun):
    """Its `fit` is a stage of real-world scenarios, which serve for the picture of the losses."""

    allowance: Allowance
    valued_fit: Stage | None
    """Simulated. None if the guide comes from the user's files."""

    def _fitted(self) -> Valued:
        assert self.valued_fit is not None
        return fitted(self.problem, self.engine, self.valued_fit)

    def _stretch(self, design: GenerationDesign) -> float:
        return stretch(design)

    def _valued(self, found: Any) -> list[Valued]:
        if self.valued_fit:
            return super()._valued(found)
        first, *others = (own.valued() for own in found.generations)
        return [from_files.as_fit(first), *others]

    def loss_model(self, measurement: Measurement[Any]) -> LossModel | None:
        given, capital = self.problem.valuer.held, self.problem.capital
        if not (given and capital and capital.splits):
            return super().loss_model(measurement)
        findings = measurement.findings
        loss = GuideLoss.fit(*from_files.fitted_on(self.problem, given.fitting), self.designer.degree, findings.value0)
        return guide_loss_model(self.problem, self.engine, loss, findings)

    def hand_offs_left(self, rounds: list[GuidedRound]) -> float:
        if (most := self.allowance.limits.hand_offs) is None:
            return math.inf
        used = (self.valued_fit is not None) + sum(map(_hand_offs, [None, *rounds], rounds))
        return most - used

    def _today_size(self, wanted: float) -> int:
        if self.problem.value0 is not None:
            return 0
        paths = self.method.today_paths or int(wanted)
        return FromBaseRows(self.problem, self.allowance.least).decided_size(self.engine, paths)

    def _planned(self, design: GenerationDesign, total: int, today: int, spent: int, number: int) -> GuidedRound:
        """A new generation, after `spent` paths that include today's."""
        aimed, survey = row_counts(design, total, design.survey_share * total)
        wanted = sizes.GUIDE_VARIANCE / max(design.squared_error, 1e-12)
        outer = power_of_two(wanted, _FEWEST_GUIDE_SCENARIOS, sizes.ALWAYS_GUIDE_SCENARIOS)
        plan = GuidedRound(
            generation=number, design=design, outer=outer, aimed=aimed, survey=survey, today=today, spent=0
        )
        return replace(plan, spent=spent + plan.paths)

    def _first_outlook(self) -> tuple[Outlook, bool]:
        """And whether the noise is known. The guide's own value in the base scenario stands in for today's."""
        problem, given = self.problem, self.problem.valuer.held
        if given:
            state, halves, weights = from_files.fitted_on(problem, given.fitting)
            guide = fit_guide(state, problem.drivers.names, halves, weights, self.designer.degree)
            fit = from_files.unvalued_fit(problem, guide)
        else:
            guide = self.designer.first_guide(fit := self._fitted())
        base = {name: np.array([value]) for name, value in problem.drivers.requested.base.items()}
        value0 = guide(base).item() if problem.value0 is None else problem.value0
        outlook = self._outlook(1, GuideDesign(WIDENED, guide, value0), [fit], None)
        return from_files.in_doubt(outlook) if given else outlook, _has_noise(fit)

    def _enough(self, outlook: Outlook, most: int, **options: bool) -> tuple[int, float]:
        """The fewest paths that are predicted to meet the tolerance, or else the `most`; and the survey's of them."""
        assert self.method.tolerance is not None
        allowed = self.method.tolerance * abs(outlook.known.trial.var) / _PREDICTED_MARGIN
        total, tail = 4 * self.allowance.fewest_correction, min(self.problem.level, 1 - self.problem.level)
        while total < most:
            design = self.allowance.design(outlook, total, 0.0, **options)
            half_width, reach = predicted_errors(outlook, design, total, tail)
            half_width /= math.sqrt(1 - FRESH_SHARE)
            if max(half_width * (1 + (self.problem.value0 is None) / 2), reach) <= allowed:
                return total, design.survey_share * total
            total = int(total * math.sqrt(2))
        return most, 0.0

    def first(self) -> GuidedRound:
        allowance, spent = self.allowance, self.valued_fit.inner_paths if self.valued_fit else 0
        (outlook, is_noise_known), left = self._first_outlook(), allowance.budget - spent
        hand_offs, is_deterministic = self.hand_offs_left([]), allowance.limits.is_deterministic
        options = {"may_screen": hand_offs >= 2, "is_noise_known": is_noise_known}
        # A round is worth an earlier one only if that leaves it the hand-offs for its screen.
        if is_deterministic:
            share = _INTERIM_SHARE if hand_offs >= 2 and (self.valued_fit or self.method.tolerance) else 1.0
        elif not is_noise_known:
            share = _PILOT_SHARE if hand_offs >= 3 and not self.valued_fit else 1.0
        else:
            share = sizes.first_round(left, has_tolerance=False) / left if hand_offs >= 4 else 1.0
        size = int(share * left) if share * left >= 2 * allowance.fewest_correction else left
        survey = 0.0
        if self.method.tolerance and (is_noise_known or is_deterministic):
            enough, survey = self._enough(outlook, size, **options)
            for_today = sizes.FIRST_TODAY_SHARE if self.problem.value0 is None else 0.0
            size = min(size, int(enough / (1 - for_today)))
        today = self._today_size(size * sizes.FIRST_TODAY_SHARE)
        allowance.require(spent + today)
        total = max(size - today, allowance.fewest_correction)
        return self._planned(allowance.design(outlook, total, survey, **options), total, today, spent + today, 1)

    def measure(self, rounds: list[GuidedRound]) -> Measurement[Any]:
        found, last = super().measure(rounds), rounds[-1]
        findings, moved = (
            _stretched(found.findings, stretch(last.design)),
            found.today.value - last.design.steering.value0,
        )
        proxy_scr = _proxy_scr(found.for_planning.generations[-1]) + moved
        correction = ProxyCorrection(
            proxy_scr=proxy_scr,
            amount=findings.scr - proxy_scr,
            scr=findings.scr,
            interval=list(findings.interval),
            points=last.aimed + last.survey,
        )
        return replace(found, findings=replace(findings, correction=correction))

    def _wanted(self, measurement: Measurement[Any], margin: float) -> tuple[float, float]:
        """The growth of the generation and of today's value, and that of the survey, that would meet the tolerance."""
        if self.method.tolerance is None:
            return math.inf, 0.0
        allowed, found = self.method.tolerance * abs(measurement.findings.scr) or 1e-300, measurement.for_planning
        growth = max(margin * min(found.verdict.half_width / allowed, 1e6) ** 2, found.verdict.least_growth)
        return growth, max(growth, margin * min(found.reach / allowed, 1e12))

    def _next_outlook(self, rounds: list[GuidedRound], found: Any) -> Outlook:
        """The guide from a user's files stays: they hold far more scenarios than the rows do."""
        steering, parts = rounds[-1].design.steering, self._valued(found)
        guide = self.designer.next_guide(steering, parts, found.measured) if self.valued_fit else steering.guide
        return self._outlook(len(rounds) + 1, GuideDesign(WIDENED, guide, steering.value0), parts, found.measured)

    def following(self, rounds: list[GuidedRound], measurement: Measurement[Any]) -> GuidedRound | None:
        last, found, hand_offs = rounds[-1], measurement.for_planning, self.hand_offs_left(rounds)
        left, size = self.allowance.budget - last.spent, last.paths + last.today
        allowed = (self.method.tolerance or 0.0) * abs(measurement.findings.scr)
        of_guide, *of_rows = found.measured.errors
        if (
            allowed
            and of_guide > max(sizes.GUIDE_ERROR_SHARE * allowed, *of_rows)
            and last.outer < _MOST_GUIDE_SCENARIOS
        ):
            return replace(last, outer=4 * last.outer)  # they need no hand-off
        if hand_offs < 1 or left < max(sizes.LEAST_ROUND_SHARE * size, last.design.survey_paths + last.design.inner):
            return None
        growth, of_survey = self._wanted(measurement, _MARGIN if hand_offs > 2 else _LAST_MARGIN)
        survey = last.survey_paths * of_survey
        wanted = max((size - last.survey_paths) * growth + survey, sizes.LEAST_ENLARGEMENT * size)
        is_enlarged = min(wanted, size + left) <= _MOST_ENLARGEMENT * size
        whole = int(min(wanted, left + (size if is_enlarged else last.today)))
        today = max(last.today, self._today_size(min(last.today * growth, sizes.FIRST_TODAY_SHARE * whole)))
        today = today if today - last.today <= sizes.MOST_TODAY_OF_REST * left else last.today
        total, spent = whole - today, last.spent + today - last.today
        survey = survey * whole / wanted if self.method.tolerance else 0.0
        if not is_enlarged:
            is_noise_known = _has_noise(found.generations[-1].valued())
            options = {"may_screen": hand_offs >= 2, "is_noise_known": is_noise_known}
            design = self.allowance.design(self._next_outlook(rounds, found), total, survey, **options)
            plan = self._planned(design, total, today, spent, last.generation + 1)
            return replace(plan, outer=max(plan.outer, last.outer))
        may_survey = hand_offs >= 2 or not last.design.steering.screen.paths
        survey = (survey or last.survey_paths * total / last.paths) if may_survey else 0.0
        aimed, surveyed = row_counts(last.design, max(total, last.paths), survey, (last.aimed, last.survey))
        plan = replace(last, aimed=aimed, survey=surveyed if may_survey else last.survey, today=today)
        plan = replace(plan, spent=spent + plan.paths - last.paths)
        if self.method.tolerance:
            plan = with_fresh_rows(last, plan, self.allowance.budget)
        return plan if last.spent < plan.spent <= self.allowance.budget else None
