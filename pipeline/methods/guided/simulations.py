"""What a guided run has simulated, read back for its fits and its estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from scrflow.pipeline.methods.guided.allowance import Allowance
from scrflow.pipeline.methods.guided.stages import Generation, GuidedRound, Stages
from scrflow.pipeline.methods.method import Engine, reducer
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.series import grow
from scrflow.pipeline.methods.today import (
    SLIGHT_CHANCE,
    FromBaseRows,
    FromPaths,
    Reference,
    missed_chance,
    way_to_today,
)
from scrflow.tasks.arrays import Floats, Integers, effective_count, joined_states
from scrflow.tasks.blocks.sets import SetTotals
from scrflow.tasks.correction.percentiles import ProxyDistribution
from scrflow.tasks.estimate import Estimate, t95
from scrflow.tasks.guided.design import JUMP, loss_slopes
from scrflow.tasks.guided.estimate import (
    PROXY_REPLICATES,
    Corrections,
    Measured,
    ProxyBins,
    measure,
    usual_error,
)
from scrflow.tasks.guided.plan import OUTER_SHARE
from scrflow.tasks.guided.samples import Control, Draws, Valued
from scrflow.tasks.multilevel.exceedance import Grid
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.stage import Stage
from scrflow.tasks.statistic import Everything

FEWEST_OUTER, MOST_OUTER = 2**16, 2**25  # scenarios that the proxy values; each takes 16 bytes in the store


@dataclass(frozen=True)
class Anchor:
    """The values of today and of the reference, each from many paths, which are paired where they can be."""

    value0: float | None
    today: SetTotals | None = None
    reference: SetTotals | None = None

    @property
    def reference_value(self) -> float:
        return float(self.reference.means.sum()) if self.reference else 0.0

    def shifts(self, by_today: float, by_reference: float) -> Floats:
        """(policy, replicate): how far each replicate lies from the mean, in a figure that moves so much with each."""
        parts = [
            (own, slope) for own, slope in ((self.today, by_today), (self.reference, by_reference)) if own and slope
        ]
        return sum((slope * (own.sums / own.counts - own.means[:, None]) for own, slope in parts), np.zeros((1, 1)))

    def half_width(self, by_today: float, by_reference: float) -> float:
        """Of that figure. Today's value may have other policies than the reference's, so they are summed first."""
        shifts = self.shifts(by_today, 0.0).sum(axis=0) + self.shifts(0.0, by_reference).sum(axis=0)
        return float(shifts.std(ddof=1)) / math.sqrt(len(shifts)) * t95(len(shifts) - 1) if len(shifts) > 1 else 0.0


@dataclass(frozen=True)
class Pooled:
    """The samples of a generation that were valued afresh: its tail samples, and then its suspects.

    Attributes:
        samples: Each scenario has the chance that it stands for among all samples of its kind.
        inclusions: By set, as in `Corrections`.
        screened: The size of each screening sample, with its threshold.
        searched: The size of a plain sample that would have found as many events.
    """

    tail_stages: list[Stage]
    suspect_stages: list[Stage]
    samples: list[Valued]
    inclusions: Floats
    screened: list[tuple[int, float]]
    searched: float

    @property
    def tails(self) -> "Pooled":
        """Without the suspects, which were picked for their values, and so would mislead a fit."""
        return replace(self, samples=self.samples[: len(self.tail_stages)])

    def joined(self, multiple: float, reference_value: float) -> Valued:
        """As one sample, whose values are paired, and so share no more noise."""
        samples, ends = self.samples, np.cumsum([0, *(len(own.chances) for own in self.samples)])

        def normals(rows: Integers) -> Floats:
            parts = zip(samples, ends, ends[1:], strict=False)
            return np.hstack([own.normals(rows[(rows >= a) & (rows < b)] - a) for own, a, b in parts if own.normals])

        values = np.hstack([own.paired(multiple, reference_value) for own in samples])
        state = joined_states([own.state for own in samples], samples[0].state)
        chances = np.concatenate([own.chances for own in samples])
        return Valued(state, values, chances, 1, samples[0].paths, 0 * values, normals)


@dataclass(frozen=True)
class Found:
    """What a generation shows.

    Attributes:
        var: With all its errors, as the `shortfall` has.
        errors: The components of the VaR's half-width, which add in squares.
        sample: The pool as one sample, with the chances that its scenarios have in the estimate.
        slopes: By how much the losses in the tail move with their values, and with today's.
        missed: The chance of an event that could have been missed.
        reach: How far that would raise the VaR.
        outer: The scenarios that the proxy valued.
        rows: The `sample` as the estimator took it.
        distribution: Of the losses of the `control`.
    """

    var: Estimate
    shortfall: Estimate
    errors: dict[str, float]
    measured: Measured
    control: Control
    pooled: Pooled
    sample: Valued
    anchor: Anchor
    slopes: tuple[float, float]
    missed: float
    reach: float
    outer: int
    rows: Corrections
    distribution: ProxyDistribution

    @property
    def proxy(self) -> Proxy:
        return self.control.proxy


@dataclass(frozen=True)
class Simulations:
    problem: Problem
    engine: Engine
    stages: Stages
    allowance: Allowance
    _read: dict[str, Valued] = field(default_factory=dict)

    def draws(self, stage: Stage) -> Draws:
        return Draws(self.problem.model, stage, self.problem.seed)

    def valued(self, stage: Stage) -> Valued:
        """Of a stage that has been started."""
        if stage.name not in self._read:
            self._read[stage.name] = Valued.of(self.draws(stage), self.engine.reduce(stage, Everything()))
        return self._read[stage.name]

    @property
    def way(self) -> FromPaths | FromBaseRows:
        return way_to_today(self.problem, self.allowance.least)

    def start_anchor(self, today: int, paths: int, reference: Reference | None) -> tuple[list[Stage], list[Stage]]:
        """So many paths from `today`, and `paths` from the reference. Both are started before either is read."""
        engine, name = self.engine, self.stages.name("reference")
        return (
            self.way.start(engine, today) if today else [],
            self.way.start_paired(engine, paths, name, reference) if paths and reference else [],
        )

    def anchor_of(self, today: list[Stage], reference: list[Stage]) -> Anchor:
        of_today, other = (self.way.totals(self.engine, stages) if stages else None for stages in (today, reference))
        return Anchor(float(of_today.means.sum()) if of_today else self.problem.value0, of_today, other)

    def anchor(self, today: int, paths: int = 0, reference: Reference | None = None) -> Anchor:
        return self.anchor_of(*self.start_anchor(today, paths, reference))

    def start(self, rounds: Sequence[GuidedRound]) -> None:
        """The samples of these rounds, so that one hand-off holds them all."""
        for number, plan in enumerate(rounds, start=1):
            self.engine.simulate(self.stages.tail(number, plan.generation, plan.sets))
            if plan.screening and plan.picks:
                self.engine.simulate(self.stages.screening(number, plan.screening))
                self.engine.simulate(self.stages.suspects(number, plan.generation, plan.screening, plan.picks))

    def pooled(self, rounds: Sequence[GuidedRound], generation: Generation) -> Pooled:
        own = [(n, plan) for n, plan in enumerate(rounds, start=1) if plan.generation.number == generation.number]
        tails = [self.stages.tail(number, generation, plan.sets) for number, plan in own]
        samples, sets = [], sum(plan.sets for _, plan in own)
        for sample, (_, plan) in zip(map(self.valued, tails), own, strict=True):
            samples.append(replace(sample, chances=sample.chances * plan.sets / sets))
        chances = np.concatenate([sample.chances for sample in samples])
        screened = [(number, plan.screening, plan.picks) for number, plan in own if plan.screening and plan.picks]
        suspects = [self.stages.suspects(number, generation, screening, picks) for number, screening, picks in screened]
        sizes = [(screening.scenarios, picks.threshold) for _, screening, picks in screened]
        for stage, (*_, picks) in zip(suspects, screened, strict=True):
            samples.append(replace(self.valued(stage), chances=picks.weights / sum(size for size, _ in sizes)))
        inclusions = np.concatenate([np.zeros(sets), *(picks.inclusions for *_, picks in screened)])
        searched = sum(picks.searched for *_, picks in screened) or effective_count(chances)
        return Pooled(tails, suspects, samples, inclusions, sizes, searched)

    def _corrections(self, generation: Generation, pooled: Pooled, sample: Valued, value0: float) -> Corrections:
        """The two kinds of sample share each scenario's term in proportion to their densities there."""
        model, aim, values = self.problem.model, generation.aim, sample.values
        own = [model.loss(sample.state, v, value0, range(len(v))) for v in (values.mean(axis=0), *values)]
        losses = np.array([aim.control.losses(model, sample.state), *own])
        sets = np.arange(len(pooled.inclusions)).repeat(np.concatenate([np.bincount(s.sets) for s in pooled.samples]))
        in_tail, chances = pooled.inclusions[sets] == 0, sample.chances
        offset = usual_error(losses, chances * in_tail, aim.ranks[0], aim.scale)
        if suspicion := generation.suspicion:
            focus = aim.focus(generation.noise.misfit)
            of_tail = in_tail.sum() * focus(losses[0]) / focus.mean
            suspicions = suspicion(losses[0], losses[2:].min(axis=0) - offset - suspicion.noise, least=0.0)
            of_screening = sum(size * np.minimum(suspicions / (least + 1e-100), 1) for size, least in pooled.screened)
            chances = chances * np.where(in_tail, of_tail, of_screening) / (of_tail + of_screening)
        return Corrections(losses, chances, sets, pooled.inclusions, offset)

    def proxy_stages(self, generation: Generation, scenarios: int) -> list[Stage]:
        name, aim = self.stages.name("proxy", generation.number), generation.aim

        def plan(part: str, first: int, count: int) -> Stage:
            return self.stages.proxy_losses(part, name, first, count, aim.control, aim.mixture)

        return grow(self.engine, name, scenarios, plan)

    def _proxy_tails(self, generation: Generation, grid: Grid, scenarios: int) -> Floats:
        bins = reducer(self.engine, *self.proxy_stages(generation, scenarios))(ProxyBins(grid))
        return grid.beyond(bins) * (PROXY_REPLICATES / scenarios)

    def found(self, generation: Generation, pooled: Pooled, anchor: Anchor, spent: int) -> Found:
        """The proxy's own scenarios cost no inner path, so they grow until their error is small beside the others."""
        aim, level = generation.aim, self.stages.level
        sample = pooled.joined(generation.multiple, anchor.reference_value)
        slopes = by_value, by_today = loss_slopes(self.problem.model, aim, sample)
        of_anchor = anchor.half_width(by_today, generation.multiple * by_value)
        rows = self._corrections(generation, pooled, sample, anchor.value0 or 0.0)
        grid = Grid.around(aim.ranks[0], aim.scale, float(np.abs(rows.losses - aim.var).max()))
        outer, most = FEWEST_OUTER, min(max(16 * FEWEST_OUTER, 2 * spent), MOST_OUTER)
        missed = missed_chance(pooled.searched + aim.searched)
        while True:
            measured = measure(level, grid, tails := self._proxy_tails(generation, grid, outer), rows, aim.scale)
            reach = measured.rise(level, missed)
            of_outer, *others = measured.errors.values()
            allowed = OUTER_SHARE * math.hypot(of_anchor, min(reach, aim.scale / 100) / 2, *others) + 1e-9 * grid.scale
            if of_outer <= allowed or 2 * outer > most:
                break
            outer *= 4 if of_outer > 2 * allowed and 4 * outer <= most else 2

        allowed_for = max(1 - SLIGHT_CHANCE * min(level, 1 - level) / missed, 0.0)
        # A step that is a little off misplaces a sliver of the tail, which the tail sample need not meet.
        jump = max((abs(by_value * step.size) for step in aim.control.proxy.steps), default=0.0)
        of_sliver = min(jump, JUMP * aim.distance) / measured.effective_size / 2
        sampled = measured.var.with_noise(of_anchor)
        shortfall = measured.shortfall.with_noise(math.hypot(of_anchor, of_sliver))
        var = replace(sampled, high=sampled.value + math.hypot(sampled.high - sampled.value, allowed_for * reach))
        excess = allowed_for * missed * (JUMP - 1) * aim.distance / (1 - level)
        high = max(shortfall.value + math.hypot(shortfall.high - shortfall.value, excess), var.high)
        errors = measured.errors | {
            "reference and today": math.sqrt(max(sampled.half_width**2 - measured.var.half_width**2, 0.0)),
            "unseen events": math.sqrt(max(var.half_width**2 - sampled.half_width**2, 0.0)),
        }
        shortfall, sample = replace(shortfall, high=high), replace(sample, chances=rows.chances)
        figures, distribution = (var, shortfall, errors, measured), ProxyDistribution.of(grid, tails[0])
        return Found(*figures, aim.control, pooled, sample, anchor, slopes, missed, reach, outer, rows, distribution)
