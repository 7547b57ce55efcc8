"""Today's value, stated by the model or simulated, and the findings that every SCR method ends with."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scrflow.pipeline.methods.findings import Findings, RiskFindings
from scrflow.pipeline.methods.loss_sample import sorted_losses
from scrflow.pipeline.methods.method import Engine, reducer
from scrflow.pipeline.methods.planning import REPLICATES, Problem, plan_stage
from scrflow.pipeline.methods.series import grow, plan_sets, simulate_sets, start_sets
from scrflow.tasks.arrays import Floats, power_of_two
from scrflow.tasks.blocks.proxy import ValidationDesign
from scrflow.tasks.blocks.sets import SetsDesign, SetTotals, Totals
from scrflow.tasks.estimate import Estimate, t95
from scrflow.tasks.risk.losses import LossSample
from scrflow.tasks.stage import Stage
from scrflow.tasks.statistic import Everything, Moments
from scrflow.tasks.stored import AsIs, Stored
from scrflow.tasks.valuers.valuer import Limits

FEWEST_PATHS, _MOST_DEFAULT_PATHS = 2**14, 2**27
_LEAST_STEP = 16 * REPLICATES
_BASE_ROWS, FEWEST_BASE_ROWS = 64, 8  # enough that their spread is well known, and that it is known at all
_NO_EXCESS = 0.01  # of the most that its interval allows: a shortfall so near the VaR was held up to it
SLIGHT_CHANCE = 0.02
"""Of the tail's: so rare an event moves the VaR by a fiftieth of a scale, and is only reported."""
FEWEST_BEYOND = 9.5
"""Scenarios expected beyond the VaR, below which the shortfall's interval cannot be trusted."""


@dataclass(frozen=True)
class Today:
    value: float
    standard_error: float | None = None
    half_width: float = 0.0
    paths: int = 0
    loss_half_width: float = 0.0
    """How far that error can move the risk measures, once `weigh_today` has found it."""


@dataclass(frozen=True)
class Reference(Stored):
    """A scenario whose value is simulated beside today's, with a guess of that value."""

    state: AsIs[dict[str, float]]
    guess: float


@dataclass(frozen=True)
class FromPaths:
    """Today's value as the mean of the model's paths from today."""

    problem: Problem

    def size(self, asked: int | None, share: float) -> int:
        return asked + asked % 2 if asked else power_of_two(share, FEWEST_PATHS, _MOST_DEFAULT_PATHS)

    def plan(self, paths: int) -> Stage:
        return plan_sets(self.problem, "today", "today", 0, SetsDesign(paths))

    def start(self, engine: Engine, paths: int) -> list[Stage]:
        return start_sets(self.problem, engine, "today", "today", paths)

    def rounded(self, engine: Engine, paths: float) -> int:
        """The most that `start` can spend of these, with a round number of points in each replicate."""
        step = power_of_two(paths / 4, _LEAST_STEP)
        return max(int(paths // step), 1) * step

    def start_paired(self, engine: Engine, paths: int, name: str, reference: Reference) -> list[Stage]:
        """As many inner paths from a scenario. They take the normals of today's, if there are any and enough."""
        problem, model = self.problem, self.problem.model
        is_paired = problem.value0 is None and model.dimension("today") >= model.dimension("inner")
        is_widened = problem.sampler == "sobol" and not is_paired and not problem.lines  # which have no guess each
        guess = reference.guess if is_widened else None

        def plan(part: str, first: int, count: int) -> Stage:
            return plan_sets(problem, part, "inner", first, SetsDesign(count, None, reference.state, is_paired, guess))

        return grow(engine, name, paths, plan)

    def totals(self, engine: Engine, stages: list[Stage]) -> SetTotals:
        return reducer(engine, *stages)(Totals("today", REPLICATES))

    def value(self, engine: Engine, paths: int) -> Today:
        totals = simulate_sets(self.problem, engine, "today", "today", paths)
        error, half_width = totals.output_error("today", self.problem.sampler) or (0.0, 0.0)
        return Today(float(totals.output.mean[0]), error, half_width, paths)


@dataclass(frozen=True)
class FromBaseRows:
    """Today's value as the mean of rows in the base scenario, for a valuer that takes no normals."""

    problem: Problem
    least_paths: int = 1
    """In a row, where a method wants more than the valuer does."""

    @property
    def _limits(self) -> Limits:
        return self.problem.valuer.limits

    def _row_paths(self, paths: int) -> int:
        if self._limits.is_deterministic:
            return 1
        if self._limits.has_a_row_per_path:
            return power_of_two(paths / REPLICATES, 1)  # Sobol sets gain with their size
        return max(paths // _BASE_ROWS, self._limits.least_paths, self.least_paths)

    def _decided_row_paths(self, engine: Engine, paths: int) -> int:
        return int(engine.decide("paths in a row of today", lambda: self._row_paths(paths)))

    def _count(self, paths: int, row_paths: int) -> int:
        return 1 if self._limits.is_deterministic else max(paths // (2 * row_paths), FEWEST_BASE_ROWS // 2)

    def _stage(
        self, name: str, first: int, count: int, row_paths: int, scenario: Mapping[str, float] | None = None
    ) -> Stage:
        """The base or another scenario `count` times over, each in two rows unless the valuer is deterministic."""
        point, rows = scenario or self.problem.drivers.requested.base, 1 if self._limits.is_deterministic else 2
        design = ValidationDesign({driver: [base] * count for driver, base in point.items()}).document()
        fields = {"kind": "validation", "stream": "today", "first": first, "replicates": 0, "design": design}
        return plan_stage(self.problem, name, "inner", count, rows * row_paths, batches=rows, **fields)  # type: ignore[arg-type]

    def size(self, asked: int | None, share: float) -> int:
        return self.plan(asked or int(share)).inner_paths

    def rounded(self, engine: Engine, paths: float) -> int:
        """The paths that `start` would spend, in rows of the size that the store keeps."""
        each = self._decided_row_paths(engine, int(paths))
        return 1 if self._limits.is_deterministic else 2 * each * self._count(int(paths), each)

    def plan(self, paths: int) -> Stage:
        each = self._row_paths(paths)
        return self._stage("today", 0, self._count(paths, each), each)

    def start(self, engine: Engine, paths: int) -> list[Stage]:
        each = self._decided_row_paths(engine, paths)
        return grow(engine, "today", self._count(paths, each), partial(self._stage, row_paths=each))

    def start_paired(self, engine: Engine, paths: int, name: str, reference: Reference) -> list[Stage]:
        """As many rows in another scenario, with the same seeds."""
        each = self._decided_row_paths(engine, paths)
        return grow(
            engine, name, self._count(paths, each), partial(self._stage, row_paths=each, scenario=reference.state)
        )

    def totals(self, engine: Engine, stages: list[Stage]) -> SetTotals:
        """Each row is a replicate."""
        rows = reducer(engine, *stages)(Everything(by_policy=True)).values
        rows = rows.reshape(-1, rows.shape[2]).T
        return SetTotals(np.ones(rows.shape[1]), rows, Moments.of(rows.sum(axis=0, keepdims=True)))

    def value(self, engine: Engine, paths: int) -> Today:
        stages = self.start(engine, paths)
        rows, spent = reducer(engine, *stages)(Everything()).batch_means.ravel(), sum(s.inner_paths for s in stages)
        error = float(rows.std(ddof=1)) / math.sqrt(len(rows)) if len(rows) > 1 else 0.0
        return Today(float(rows.mean()), error, error * t95(max(len(rows) - 1, 1)), spent)


def way_to_today(problem: Problem, least_paths: int = 1) -> FromPaths | FromBaseRows:
    return FromBaseRows(problem, least_paths) if problem.valuer.limits.gives_only_means else FromPaths(problem)


def today_paths(problem: Problem, asked: int | None, share: float) -> int:
    """As asked, or else about the method's `share` of paths; 0 if the model states its value."""
    return way_to_today(problem).size(asked, share) if problem.value0 is None else 0


def today_stages(problem: Problem, paths: int) -> list[Stage]:
    return [way_to_today(problem).plan(paths)] if paths else []


def start_today(problem: Problem, engine: Engine, paths: int) -> list[Stage]:
    """Without waiting for them."""
    return way_to_today(problem).start(engine, paths)


def value_today(problem: Problem, engine: Engine, paths: int) -> Today:
    return way_to_today(problem).value(engine, paths) if problem.value0 is None else Today(problem.value0)


def weigh_today(problem: Problem, engine: Engine, today: Today, sample: LossSample) -> Today:
    """Find how far the error in today's value moves the VaR and the shortfall. A loss need not be linear in it."""
    if not today.paths:
        return today

    def measures(value0: float) -> Floats:
        return sorted_losses(engine, replace(sample, value0=value0, drivers=())).risk_measures(problem.level)

    low, base, high = (measures(today.value + side * today.half_width) for side in (-1, 0, 1))
    return replace(today, loss_half_width=float(np.abs([low - base, high - base]).max()))


def own_funds_today(problem: Problem, value0: Floats) -> Floats | None:
    """(1 + refit,), as `value0` is, and before any risk margin. None if they are not known."""
    if problem.own_funds is not None:
        return np.array([problem.own_funds])
    return value0 if problem.model.part("value_is_own_funds") else None


def today_half_width(findings: Findings) -> float:
    """Of today's value, from its standard error."""
    return t95(REPLICATES - 1) * (findings.value0_standard_error or 0.0)


def missed_chance(scenarios: float) -> float:
    """The chance of an event that a plain sample of this size fails to meet in one run of twenty."""
    return -math.expm1(math.log(0.05) / max(scenarios, 1e-3))


def _error_parts(parts: dict[str, float], var: Estimate, today: Today) -> dict[str, float]:
    """`parts` are those of the sampling error of `var`. What today's value and a bias add is given in squares too."""
    with_today = var.with_noise(today.loss_half_width if today.paths else 0.0)
    low, high = with_today.interval
    widths = [var.half_width, with_today.half_width, (high - low) / 2]
    of_today, of_bias = np.sqrt(np.maximum(np.diff(np.square(widths)), 0.0)).tolist()
    scale = var.half_width / (math.hypot(*parts.values()) or 1.0)
    added = ({"today's value": of_today} if today.paths else {}) | ({"inner bias": of_bias} if var.bias else {})
    return {name: scale * part for name, part in parts.items()} | added


def risk_findings(
    problem: Problem, today: Today, var: Estimate, shortfall: Estimate, others: Findings, size_key: str = "method.outer"
) -> RiskFindings:
    """The `others` with the risk measures, and with today's paths and their error added.

    `size_key` is the key that gives more real-world scenarios. Unless the `others` say how rare an event could have
    been missed, each of their `outer` scenarios is taken to be valued in its own right. Their `errors` give the
    proportions of the sampling error, which is otherwise all from the outer scenarios.
    """
    covers, warnings, errors = others.interval_covers, others.warnings, others.errors
    if others.correction is None:  # otherwise they are complete
        errors = _error_parts(errors or {"outer sampling": 1.0}, var, today)
    if today.paths:
        var, shortfall = var.with_noise(today.loss_half_width), shortfall.with_noise(today.loss_half_width)
        covers = [*covers, "the simulation of today's value"]
    if (beyond := (others.outer or math.inf) * (1 - problem.level)) < FEWEST_BEYOND:
        warnings = [
            *warnings,
            f"The expected shortfall rests on {beyond:.0f} scenarios, and its interval is then too narrow. "
            f"Raise {size_key}.",
        ]
    room = shortfall.high - var.value
    if shortfall.value - var.value <= _NO_EXCESS * room and room > 1e-9 * abs(var.value):
        warnings = [
            *warnings,
            "The expected shortfall is given as the SCR itself, since no excess over it could be measured. Unless the "
            "loss has a cap there, the true shortfall is higher: use its interval, or a larger run.",
        ]
    found = replace(
        others,
        missed_event_chance=others.missed_event_chance or missed_chance(others.outer or 0),
        scr=var.value,
        interval=var.interval,
        expected_shortfall=shortfall.value,
        expected_shortfall_interval=shortfall.interval,
        value0=today.value,
        value0_standard_error=today.standard_error,
        inner_paths=(others.inner_paths or 0) + today.paths,
        interval_covers=covers,
        errors=errors,
        warnings=warnings,
    )
    return RiskFindings(**vars(found))
