"""A proxy steers the paths, and multilevel corrections remove its error.

A run is a series of generations. Each has its own guide, refitted to all that came before, and gives an
estimate by itself; the last one's is the result. A round starts a generation or enlarges it.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import Field, model_validator

from scrflow.pipeline.methods.contributions import check_policy_loss, weighted_group_findings
from scrflow.pipeline.methods.guided_stages import (
    FEWEST_PATHS,
    FEWEST_ROWS,
    MOST_ROWS,
    Generation,
    Outlook,
    first_design,
    fit_stage,
    next_design,
    scout_stage,
)
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.portrait import Sitter
from scrflow.pipeline.methods.rounds import InRounds, Round, relative_half_width
from scrflow.pipeline.methods.today import Today, risk_findings, value_today, weigh_today
from scrflow.pipeline.planning import Case
from scrflow.pipeline.tables import Count
from scrflow.tasks.blocks.guided import WEIGHT
from scrflow.tasks.errors import InputError
from scrflow.tasks.multilevel.correction import Measured
from scrflow.tasks.multilevel.guide import Guide
from scrflow.tasks.stage import Stage, Valuations
from scrflow.tasks.statistic import Everything

_DEFAULT_TOLERANCE = 0.005
_TERM_LIMIT = 500
_FEWEST_FIT_SCENARIOS, _MOST_FIT_SCENARIOS = 2**9, 2**14
_FIRST_GENERATION_PATHS, _FEWEST_TODAY_PATHS = 2**17, 2**12
_FEWEST_GUIDE_SCENARIOS, _MOST_GUIDE_SCENARIOS = 2**16, 2**25
_MOST_ENLARGEMENT, _MOST_GROWTH = 4, 16


def _power_of_two(size: float, least: int, most: int) -> int:
    return 1 << int(math.log2(min(max(size, least), most)))


@dataclass(frozen=True)
class _Found:
    measured: Measured
    today: Today
    parts: list[Valuations]
    """The fitting scenarios, then each generation's rows."""


class Guided(InRounds):
    degree: Count | None = Field(
        default=None,
        ge=1,
        le=12,
        description="Force the proxy's total degree. If left out it is cross-validated, or with six drivers or more "
        "the terms are chosen one by one.",
    )

    @model_validator(mode="before")
    @classmethod
    def _have_a_target(cls, table: dict[str, Any]) -> dict[str, Any]:
        is_open = table.get("budget") is None and table.get("tolerance") is None
        return table | {"tolerance": _DEFAULT_TOLERANCE} if is_open else table

    def _fit_size(self, case: Case) -> list[int]:
        terms = math.comb(len(case.probe.drivers) + (self.degree or 1), self.degree or 1)
        if terms > _TERM_LIMIT:
            raise InputError(
                f"method.degree: {len(case.probe.drivers)} drivers make {terms:,} terms, and the limit is "
                f"{_TERM_LIMIT}. Lower it or leave it out, or list fewer `drivers` in the model."
            )
        fewest = max(_FEWEST_FIT_SCENARIOS, 1 << math.ceil(math.log2(5 * terms)))
        self.require_budget(2 * (fewest + FEWEST_ROWS) * FEWEST_PATHS + self._today_size(case, 0), case.level)
        scenarios = _power_of_two(0.07 * self.most_paths / FEWEST_PATHS, fewest, _MOST_FIT_SCENARIOS)
        return [
            scenarios,
            _power_of_two(0 if self.tolerance else 0.03 * self.most_paths / scenarios, FEWEST_PATHS, 256),
        ]

    def _today_size(self, case: Case, wanted: float) -> int:
        """A multiple of 512 in which each replicate has a round number of points."""
        if case.value0 is not None:
            return 0
        if self.today_paths:
            return self.today_paths + self.today_paths % 2
        step = _power_of_two(wanted / 4, 512, 2**40)
        return max(_FEWEST_TODAY_PATHS, int(wanted // step) * step)

    def plan(self, case: Case) -> list[Stage]:
        check_policy_loss(case, "inner")
        return [fit_stage(case, *self._fit_size(case))]

    def estimate(self, case: Case, engine: Engine) -> dict[str, Any]:
        fit = fit_stage(case, *engine.decide("fit", lambda: self._fit_size(case)))
        engine.simulate(fit)
        fitted = engine.reduce(fit, Everything())

        def first() -> Round:
            left = self.most_paths - fit.inner_paths
            self.require_budget(fit.inner_paths + FEWEST_ROWS * FEWEST_PATHS + self._today_size(case, 0), case.level)
            size = left if left < 2**16 else min(_FIRST_GENERATION_PATHS, left // 8)
            today = self._today_size(case, size / 4)
            total = min(max(size - today, FEWEST_ROWS * FEWEST_PATHS * 2), left - today)
            design = first_design(case, engine, fitted, self.degree, value_today(case, engine, today).value, total)
            start = {"generation": 1, "design": design, "outer": _FEWEST_GUIDE_SCENARIOS, "today": today}
            rows = total // design["inner"]
            return start | {"rows": rows, "spent": fit.inner_paths + today + rows * design["inner"]}

        return self.run_rounds(
            engine,
            f"level {case.level}",
            first,
            lambda rounds: self._measure(case, engine, fit, fitted, rounds),
            lambda rounds, findings, found: self._plan_next(case, rounds, findings, found),
        )

    def _measure(
        self, case: Case, engine: Engine, fit: Stage, fitted: Valuations, rounds: list[Round]
    ) -> tuple[dict[str, Any], _Found]:
        parts = [fitted]
        engine.simulate(scout_stage(case, rounds[0]["design"]))
        for last in {plan["generation"]: plan for plan in rounds}.values():
            generation = Generation(case, engine, last["generation"], last["design"])
            generation.guide_stages(last["outer"])
            parts.append(generation.rows(last["rows"]))
        rows, paths = parts[-1], last["design"]["inner"]
        measured, today = generation.measure(last["outer"], rows), value_today(case, engine, last["today"])
        sitter = Sitter(fit, Guide.from_document(last["design"]["guide"]).values, today.value, case.probe.drivers)
        today = weigh_today(case, engine, today, sitter)

        # The guide's losses were stored under the first estimate of today's value.
        then, now = (
            case.model.loss(rows.state, rows.mean(), v, rows.scenarios) for v in (last["design"]["value0"], today.value)
        )
        shift = float((now - then)[np.argsort(np.abs(then - measured.var.value))[:100]].mean())
        var, shortfall = (
            replace(e, value=e.value + shift, low=e.low + shift, high=e.high + shift)
            for e in (measured.var, measured.shortfall)
        )
        names, sizes = ("proxy", "half the paths", "all the paths"), (last["outer"], last["rows"], last["rows"])
        levels = [
            {"level": name, "scenarios": size, "paths": each, "mean": mean, "variance": variance, "cost": cost}
            for name, size, each, cost, (mean, variance) in zip(
                names, sizes, (0, paths // 2, paths), (0, 0, last["rows"] * paths), measured.levels, strict=True
            )
        ]
        covers, warnings = ["outer sampling", "proxy misfit", "inner noise", "inner bias"], []
        is_swamped = measured.noise > max(measured.tail_scale, 1e-9 * abs(var.value))
        stretch = max(measured.blur, 3 * measured.noise * is_swamped)
        var, shortfall = var.with_noise(stretch), shortfall.with_noise(stretch)
        if is_swamped:
            covers = covers[:-1]
            warnings = [
                "Inner noise is too large here for its bias to be removed, and the interval is stretched for it. "
                "Raise method.budget."
            ]
        findings = risk_findings(
            case,
            today,
            var,
            shortfall,
            last["spent"] - today.paths,
            covers,
            levels=levels,
            warnings=warnings,
            interval_omits=["inner bias"] if warnings else [],
        )
        largest = max(generation.correction_stages(last["rows"]), key=lambda stage: stage.scenarios)
        findings |= weighted_group_findings(case, engine, largest, WEIGHT, today, var.value, shortfall.value)
        return findings | {"sitter": sitter, "today": today}, _Found(measured, today, parts)

    def _plan_next(self, case: Case, rounds: list[Round], findings: dict[str, Any], found: _Found) -> Round | None:
        last, measured = rounds[-1], found.measured
        paths, left = last["design"]["inner"], self.most_paths - last["spent"]
        size = last["rows"] * paths + last["today"]
        if left < max(0.02 * size, paths):
            return None
        allowed = (self.tolerance or 0.0) * abs(findings["scr"])
        if last["outer"] == _MOST_GUIDE_SCENARIOS and measured.guide_error > allowed > 0:
            return None
        too_wide = min(relative_half_width(findings) / self.tolerance, 1e10) if self.tolerance else math.inf
        born = next(plan for plan in rounds if plan["generation"] == last["generation"])
        wanted = min(size * max(1.15 * too_wide**2, 1.25), size + left)
        room = min(_MOST_ENLARGEMENT * born["rows"], MOST_ROWS) * size / last["rows"]
        is_sound = not measured.is_biased and not findings["warnings"]
        enlarge = (wanted <= room and is_sound) or left < 1.5 * size
        if not enlarge:  # a new guide and larger Sobol sets gain more than the square root
            wanted = min(size * max(too_wide**1.6, 3), size * _MOST_GROWTH)
            wanted = left if wanted > left / 1.5 else min(wanted, left / 6) if self.tolerance is None else wanted
            wanted += last["today"]

        # Each part gets paths in proportion to sqrt(its variance x its cost), which minimises their sum.
        of_rows = measured.correction_error * math.sqrt(last["rows"] * paths)
        of_today = found.today.loss_half_width * math.sqrt(last["today"])
        share = min(max(of_today / (of_today + of_rows or 1.0), 0.03), 0.7)
        today = max(last["today"], self._today_size(case, share * wanted))
        today = today if today - last["today"] <= 0.75 * left else last["today"]
        if self.today_paths and today > last["today"]:  # it was raised, and comes on top of what was wanted
            wanted = min(wanted + today - last["today"], (size if enlarge else last["today"]) + left)
        total = max(int(wanted) - today, FEWEST_ROWS * FEWEST_PATHS)
        if enlarge:
            design, kept = last["design"], last["rows"]
        else:
            outlook = Outlook(measured.var.value, measured.tail_scale, measured.misfit, measured.noise, paths)
            design, kept = next_design(case, last["design"], found.parts, outlook, self.degree, total), 0
        rows = max(kept, min(total // design["inner"], kept + (left - today + last["today"]) // design["inner"]))
        spent = last["spent"] + today - last["today"] + (rows - kept) * design["inner"]
        if spent == last["spent"] or rows < FEWEST_ROWS:
            return None

        # The guide's scenarios cost no inner path, so there are enough of them to keep their share small.
        gain = rows * design["inner"] / (last["rows"] * paths)
        others = math.hypot(measured.correction_error / gain**0.65, of_today / math.sqrt(today or 1))
        needed = last["outer"] * min(measured.guide_error / (0.4 * max(others, allowed, 1e-300)), 1e6) ** 1.6
        most = _power_of_two(2 * wanted, 2**18, _MOST_GUIDE_SCENARIOS)
        outer = _power_of_two(
            2 * min(needed, most), last["outer"] if enlarge else _FEWEST_GUIDE_SCENARIOS, max(most, last["outer"])
        )
        generation = last["generation"] + (not enlarge)
        return {
            "generation": generation,
            "design": design,
            "outer": outer,
            "rows": rows,
            "today": today,
            "spent": spent,
        }
