"""What a method finds. Each field is a field of the result, and so is public.

Users get the parts that have parts of their own as dictionaries, and every key of those is public too.
"""

from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

from scrflow.pipeline.methods.economy_findings import CorrelatedPair, EconomySummary
from scrflow.pipeline.methods.orsa_findings import OrsaMethod, OrsaPolicy, OrsaRow, OrsaScenario, OrsaToday

SCENARIO_FILE, BEYOND_RANGES = "the sampling error of the software's scenario file", "scenarios outside the ranges"
PROXY_MISFIT, QUESTIONS_MISFIT = "proxy misfit", "misfit in the figures beside the SCR"
GROUPS_MISFIT, FAR_MISFIT = "misfit in the split by policy group", "proxy misfit away from the SCR"
"""Entries of `interval_omits` that the report explains."""

SCR_REGION = "SCR region"
"""The name of a set of validation points."""

SCR, WHAT_IF, CORRECTED, RANKED = "the SCR", "what-if", "corrected", "ranked"
UNTRUSTED = PROXY_ONLY, TOO_FEW, NOISY = "proxy only", "too few", "noisy"
"""The `basis` of a percentile. With one of the last three, its interval need not hold the truth."""


class LossDistribution(TypedDict):
    losses: list[float]
    exceedance: list[float]


class PercentileRow(TypedDict):
    percentile: float
    """The chance of a loss no larger than `loss`. So 0.995 is in the tail of losses, and 0.005 in that of gains."""
    loss: float
    interval: list[float]
    own_funds: float | None
    """At the horizon: today's, less the loss. None if today's are not known."""
    own_funds_interval: list[float] | None
    basis: str


class DriverRow(TypedDict):
    name: str
    distribution: str | None
    """None if the model states none."""
    parameters: dict[str, float]
    """Those that the mean and the deviation do not give."""
    base: float
    mean: float
    deviation: float
    low: float
    high: float
    """These two are the quantiles at 0.5% and 99.5%."""


class Dependence(TypedDict):
    copula: str | None
    degrees_of_freedom: float | None
    scenarios: int | None
    """On which the correlations were measured. None if they are the copula's own."""
    drivers: list[str]
    """Those of the `matrix`: the first that vary."""
    matrix: list[list[float]]
    pairs: list[CorrelatedPair]
    """The strongest of all drivers, out of the `correlated_pairs`."""
    correlated_pairs: int


class ErrorBand(TypedDict):
    """The valued scenarios whose proxy loss is from `low` to `high`. An error is the proxy's loss less the valued."""

    low: float
    high: float
    scenarios: int
    mean_error: float
    mean_error_interval: list[float]
    scatter: float
    """The deviation of the errors, without the `noise` of the valuations."""
    noise: float


class ProxyCheck(TypedDict):
    scenarios: int
    bands: list[ErrorBand]
    proxy: list[float]
    valued: list[float]
    """These two are the losses in some of the scenarios."""


class TailDriver(TypedDict):
    driver: str
    mean: float
    deviation: float
    tail_mean: float


class ConvergencePoint(TypedDict):
    """It has one of the two sizes."""

    inner_paths: NotRequired[int]
    scenarios: NotRequired[int]
    scr: float
    low: float
    high: float


class ProxyCorrection(TypedDict):
    """What full valuations add to a proxy's SCR."""

    proxy_scr: float
    amount: float
    scr: float
    interval: list[float]
    points: int


class LevelRow(TypedDict):
    level: int | str
    scenarios: int
    paths: float
    mean: float
    variance: float
    cost: int


class DataChoice(TypedDict):
    """Something that a method decided from the data."""

    name: str
    value: float | str
    rule: str


class GroupRow(TypedDict):
    name: str
    value0: float
    mean_value: float | None
    scr: float
    expected_shortfall: float
    # A result in a store of format 1 can lack these.
    interval: NotRequired[list[float]]
    expected_shortfall_interval: NotRequired[list[float]]


class BalanceSheetRow(TypedDict):
    item: str
    fund: str | None
    weight: float
    today: float | None
    """None if the job states today's own funds, and nothing gives their items."""
    today_interval: list[float] | None
    at_scr: float
    at_scr_interval: list[float]
    contribution: float | None
    """To the SCR: the weight times the fall from today."""
    contribution_interval: list[float] | None


class CapitalRow(TypedDict):
    """Of a risk, or of a group's unit."""

    name: str
    standalone: float
    standalone_interval: list[float]
    contribution: float
    contribution_interval: list[float]
    # Only for a risk that has parts.
    risks: NotRequired[list["CapitalRow"]]
    diversification: NotRequired[float]
    diversification_interval: NotRequired[list[float]]


class StressRow(TypedDict):
    name: str
    drivers: dict[str, float]
    loss: float
    loss_interval: list[float]
    # Only for a model with items: each one's change over all funds, without its weight.
    items: NotRequired[dict[str, float]]
    items_interval: NotRequired[dict[str, list[float]]]


class ReverseScenario(TypedDict):
    drivers: dict[str, float]
    distance: float
    """From zero in the normals that `outer` takes."""
    valued_loss: float
    valued_loss_interval: list[float]


class ReverseStress(TypedDict):
    loss: float
    chance: float
    chance_interval: list[float]
    scenarios: list[ReverseScenario]
    base: dict[str, float]
    deviations: dict[str, float]
    """Each driver's standard deviation in the real world."""


class Step(TypedDict):
    name: str
    change: float


class HeldOutErrors(TypedDict):
    bias: float
    standard_error: float
    absolute: float


class HeldOutPolicy(TypedDict):
    name: str
    value: float
    predicted: float


class MetamodelSummary(TypedDict):
    regression: str
    degree: int
    stage: str
    representatives: list[str]
    overall: HeldOutErrors
    tail: HeldOutErrors
    scr_error: float
    scr_standard_error: float
    held_out: list[HeldOutPolicy]


class ProxyDriver(TypedDict):
    name: str
    base: float
    low: float
    high: float
    swing: float


class ProxyCurve(TypedDict):
    driver: str
    x: list[float]
    value: list[float]
    low: list[float]
    high: list[float]


class ProxySurface(TypedDict):
    drivers: list[str]
    x: list[float]
    y: list[float]
    value: list[list[float]]


class FittedLosses(TypedDict):
    scenarios: int
    levels: list[float]
    quantiles: list[float]
    edges: list[float]
    shares: list[float]


class ProxySummary(TypedDict):
    basis: str
    design: str
    scenarios: int
    terms: int
    degree: int
    at_limit: bool
    drivers: list[ProxyDriver]
    curves: list[ProxyCurve]
    surfaces: list[ProxySurface]
    fit: dict[str, Any]
    """As `Proxy.document` writes it."""
    forecast: int | None
    outside: float | None
    losses: FittedLosses | None
    scr_region: dict[str, list[float]] | None
    scr: NotRequired[float]
    """Only where valuations have corrected the run's SCR: about what this proxy gives alone."""


class ValidationCheck(TypedDict):
    measure: str
    found: float
    at_least: float
    noise: float
    limit: float


class ValidationSet(TypedDict):
    name: str
    points: int
    passed: bool
    mean_error: float
    mean_absolute_error: float
    rms_error: float
    worst_error: float
    outside: int
    checks: list[ValidationCheck]
    failures: list[str]
    labels: list[str]
    drivers: dict[str, list[float]]
    proxy: list[float]
    value: list[float]
    standard_error: list[float] | None


class ValidationSummary(TypedDict):
    passed: bool
    scale: float
    level: float | None
    inner: int | None
    inner_paths: int
    sets: list[ValidationSet]


class WhatIfRow(TypedDict):
    parameter: str | None
    value: float | None
    copula: dict[str, Any] | None
    """As the job gives it."""
    change: str
    level: float
    value0: float
    scr: float
    interval: list[float]
    expected_shortfall: float
    expected_shortfall_interval: list[float]
    # A result in a store of format 1 can lack these.
    date: NotRequired[str | None]
    move: NotRequired[dict[str, float] | None]
    """The new base of each driver that has moved."""
    risks: NotRequired[list[Step] | None]
    """Of a move: they sum to the change in `value0`."""
    own_funds: NotRequired[float | None]
    solvency_ratio: NotRequired[float | None]
    solvency_ratio_interval: NotRequired[list[float] | None]
    loss_distribution: NotRequired[LossDistribution]
    interpolated: NotRequired[bool]
    """Of a move: whether it shares the valuations of other moves."""
    tax_relief: NotRequired[float | None]
    net_scr: NotRequired[float | None]
    net_scr_interval: NotRequired[list[float] | None]
    # Of a move whose own funds are known as they really were.
    actual_own_funds: NotRequired[float | None]
    unexplained: NotRequired[float | None]
    unexplained_interval: NotRequired[list[float] | None]
    percentile: NotRequired[float | None]


class EffectiveDimension(TypedDict):
    nominal: int
    paths: str
    truncation: int
    truncation_range: list[int]
    superposition: int | None
    superposition_settled: bool | None
    first_order_share: float | None
    mean_dimension: float
    leading_shares: list[float]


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
    errors: dict[str, float] | None = None
    effective_sample_size: float | None = None
    pairing_gain: float | None = None
    choices: list[DataChoice] | None = None
    loss_distribution: LossDistribution | None = None
    percentiles: list[PercentileRow] | None = None
    risk_drivers: list[DriverRow] | None = None
    driver_scenarios: int | None = None
    dependence: Dependence | None = None
    proxy_check: ProxyCheck | None = None
    tail_scenario: list[TailDriver] | None = None
    convergence: list[ConvergencePoint] | None = None
    levels: list[LevelRow] | None = None
    level_rates: dict[str, float] | None = None
    base_loss: float | None = None
    base_loss_interval: tuple[float, float] | None = None
    risks: list[CapitalRow] | None = None
    diversification: float | None = None
    diversification_interval: tuple[float, float] | None = None
    stresses: list[StressRow] | None = None
    reverse_stress: ReverseStress | None = None
    balance_sheet: list[BalanceSheetRow] | None = None
    entity: str | None = None
    date: str | None = None
    currency: str | None = None
    add_ons: dict[str, float] | None = None
    tax: dict[str, float] | None = None
    tax_relief: float | None = None
    net_scr: float | None = None
    net_scr_interval: tuple[float, float] | None = None
    risk_margin: float | None = None
    risk_margin_interval: tuple[float, float] | None = None
    risk_margin_rule: dict[str, float] | None = None
    orsa: list[OrsaRow] | None = None
    orsa_today: OrsaToday | None = None
    orsa_policies: list[OrsaPolicy] | None = None
    orsa_scenarios: list[OrsaScenario] | None = None
    orsa_method: OrsaMethod | None = None
    own_funds: float | None = None
    own_funds_interval: tuple[float, float] | None = None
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
    economy: EconomySummary | None = None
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
