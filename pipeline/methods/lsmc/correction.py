"""Checks a fit on fresh valuations: the corrected SCR, intervals that hold the truth, and corrected questions."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from scrflow.pipeline.methods.correction.corrected import CorrectedLoss, Own
from scrflow.pipeline.methods.correction.questions import Sizing, at_most, least_paths, why_not_valued
from scrflow.pipeline.methods.correction.reverse_sizes import reverse_weight
from scrflow.pipeline.methods.correction.rounds import Spending
from scrflow.pipeline.methods.findings import PROXY_MISFIT, Findings, ProxyCorrection
from scrflow.pipeline.methods.loss_model import Answerer, LossModel
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.planning import Asked, Problem
from scrflow.pipeline.methods.today import missed_chance
from scrflow.tasks.capital import unit_paths
from scrflow.tasks.estimate import Estimate

_TOLERANCE = 0.01  # of the SCR, as guided's further figures have by default
_FIT_SHARE, _FIRST_ROUNDS = 0.5, 4  # a figure may take this share of the fit's paths, or this many first rounds' worth


@dataclass(frozen=True)
class FitCheck:
    """`paths` and `rows` are those that the run takes without it. A store that is enlarged has another `fit`."""

    problem: Problem
    drivers: tuple[str, ...]
    paths: int
    rows: int = 0
    fit: str = ""

    @property
    def _valued(self) -> Problem:
        """With only the total, if the questions' states cannot be built."""
        return replace(self.problem, asked=Asked()) if why_not_valued(self.problem, self.drivers) else self.problem

    @property
    def _sizing(self) -> Sizing:
        return Sizing.within(self.problem, self.fit)

    @property
    def _hand_offs(self) -> float:
        """That are left to it."""
        valuer = self.problem.valuer
        return (valuer.limits.hand_offs or math.inf) - (valuer.held is None and not valuer.units)

    @property
    def _usual(self) -> float:
        return max(
            _FIT_SHARE * self.paths,
            _FIRST_ROUNDS * self._sizing.first_paths / (4 if self.problem.valuer.software else 1),
        )

    @property
    def least_paths(self) -> int:
        return least_paths(self._sizing, at_most(self._valued, is_anchored=False))

    @property
    def most_paths(self) -> int:
        count = len(at_most(self._valued, is_anchored=False)) + reverse_weight(self._valued)
        most = max(self._usual * count, self.least_paths)
        rows = self.problem.valuer.limits.rows
        return int(most if rows is None else min(most, 0.9 * (rows - self.rows) * self._sizing.least))

    @cached_property
    def obstacle(self) -> str | None:
        """Why the proxy cannot be checked, if it cannot."""
        for unit in self.problem.valuer.units:
            if unit.fitted and (reason := unit_paths.why_not_valued(unit.fitted)):
                return f'unit "{unit.name}" {reason}'
        if self._hand_offs < 1:
            return "that takes one more hand-off. Raise method.exchanges"
        if self.most_paths < self.least_paths:
            rows = math.ceil(self.rows + 1.2 * self.least_paths / self._sizing.least)
            return f"that takes more rows. Raise model.max_rows to {rows:,}"
        return None

    @property
    def advice(self) -> list[str]:
        return [f"No valuation has checked the proxy, since {self.obstacle}."] if self.obstacle else []

    def started(self, engine: Engine, proxy: LossModel) -> CorrectedLoss:
        """Its first samples are started, and so share a hand-off with any validation."""
        own = proxy.total.scr.estimate
        allowed = max(_TOLERANCE * abs(own.value), own.half_width / 2)
        # A person's time is dearer than a narrower interval, so there is only one round of hand-offs.
        rounds = math.inf if self._hand_offs == math.inf else 1
        effort = Spending(self.most_paths, rounds, self._usual, allowed, has_tolerance=True)
        answers = CorrectedLoss(self._valued, engine, proxy, self._sizing, effort, is_anchored=False)
        answers.begin()
        return answers

    def applied(self, answers: CorrectedLoss, findings: Findings) -> tuple[Findings, Answerer]:
        assert findings.scr is not None and findings.interval
        assert findings.expected_shortfall is not None and findings.expected_shortfall_interval
        shortfall = Estimate(findings.expected_shortfall, *findings.expected_shortfall_interval)
        own = Own(Estimate(findings.scr, *findings.interval), shortfall, are_corrected=False)
        answers.finish(None if self.problem.valuer.units else own)  # a group's SCR is no published estimator
        truth, (points, effective) = answers.total[0].estimate, answers.sample
        omits = [name for name in findings.interval_omits if name != PROXY_MISFIT]
        findings = replace(
            findings,
            scr=answers.scr.sampled.value,
            expected_shortfall=answers.shortfall.sampled.value,
            interval=answers.scr.estimate.interval,
            expected_shortfall_interval=answers.shortfall.estimate.interval,
            correction=ProxyCorrection(
                proxy_scr=findings.scr,
                amount=truth.value - findings.scr,
                scr=truth.value,
                interval=list(truth.interval),
                points=points,
            ),
            inner_paths=(findings.inner_paths or 0) + answers.paths,
            interval_covers=[*findings.interval_covers, PROXY_MISFIT],
            interval_omits=omits,
            missed_event_chance=missed_chance(effective),
        )
        if reason := why_not_valued(self.problem, self.drivers):
            return replace(findings, warnings=[*findings.warnings, reason]), answers.proxy
        advice = (
            f"The SCR is the proxy's own, and so are the sum of any contributions and a what-if that changes nothing. "
            f"The other figures are corrected by valuations, so compare them with the corrected SCR, {truth.value:.6g}."
        )
        is_mixed = self.problem.asked.cases or self.problem.asked.moves
        return replace(findings, advice=[advice] if is_mixed and findings.scr != truth.value else []), answers
