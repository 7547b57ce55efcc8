"""What a method finds. Each field is a field of the result, and so is public."""

from dataclasses import dataclass, field

from scrflow.pipeline.methods.records import (
    CapitalRow,
    ConvergencePoint,
    EffectiveDimension,
    GroupRow,
    LevelRow,
    LossDistribution,
    MetamodelSummary,
    ProxyCorrection,
    ProxySummary,
    TailDriver,
    ValidationSummary,
    WhatIfRow,
)

SCENARIO_FILE, BEYOND_RANGES = "the sampling error of the software's scenario file", "scenarios outside the ranges"
"""Entries of `interval_omits` that the report explains."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Findings:
    scr: float | None = None
    interval: tuple[float, float] | None = None
    expected_shortfall: float | None = None
    expected_shortfall_interval: tuple[float, float] | None = None
    value0: float | None = None
    value0_standard_error: float | None = None
    inner_bias: float | None = None
    exact_scr: float | None = None
    exact_expected_shortfall: float | None = None
    threshold: float | None = None
    exceedance_probability: float | None = None
    exceedance_interval: tuple[float, float] | None = None
    missed_event_chance: float | None = None
    missed_event_scr: float | None = None
    correction: ProxyCorrection | None = None
    tolerance_met: bool | None = None
    loss_distribution: LossDistribution | None = None
    tail_scenario: list[TailDriver] | None = None
    convergence: list[ConvergencePoint] | None = None
    levels: list[LevelRow] | None = None
    level_rates: dict[str, float] | None = None
    base_loss: float | None = None
    risks: list[CapitalRow] | None = None
    diversification: float | None = None
    own_funds: float | None = None
    solvency_ratio: float | None = None
    solvency_ratio_interval: tuple[float, float] | None = None
    units: list[CapitalRow] | None = None
    groups: list[GroupRow] | None = None
    value_distribution: dict[str, float] | None = None
    metamodel: MetamodelSummary | None = None
    proxy: ProxySummary | None = None
    validation: ValidationSummary | None = None
    what_if: list[WhatIfRow] | None = None
    figures: dict[str, float] | None = None
    mean: float | None = None
    mean_interval: tuple[float, float] | None = None
    variance: float | None = None
    standard_error: float | None = None
    evaluations: int | None = None
    exact_mean: float | None = None
    default_probability: float | None = None
    projection: dict[str, list[float]] | None = None
    effective_dimension: EffectiveDimension | None = None
    interval_covers: list[str] = field(default_factory=list)
    interval_omits: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
    outer: int | None = None
    inner: int | None = None
    inner_paths: int | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class RiskFindings(Findings):
    """Those that hold an SCR."""

    scr: float = field()
    interval: tuple[float, float] = field()
    expected_shortfall: float = field()
    expected_shortfall_interval: tuple[float, float] = field()
    value0: float = field()
    inner_paths: int = field()

    @property
    def relative_half_width(self) -> float:
        low, high = self.interval
        return float((high - low) / 2 / max(abs(self.scr), 1e-300))
