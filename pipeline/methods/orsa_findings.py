"""The parts of the result that a projection fills. Users get them as dictionaries, and every key is public."""

from typing import TypedDict


class OrsaRow(TypedDict):
    """A year's end. Amounts are real-world means, discounted to today. All is before that year's action."""

    year: int
    own_funds: float
    own_funds_interval: list[float]
    scr: float
    """The VaR, as everywhere. The ratio is over the `net_scr`."""
    scr_interval: list[float]
    net_scr: float
    net_scr_interval: list[float]
    risk_margin: float
    risk_margin_interval: list[float]
    dividend: float
    dividend_interval: list[float]
    injection: float
    injection_interval: list[float]
    breach_chance: float
    """Of a ratio under 100% at any year's end so far."""
    breach_chance_interval: list[float]
    ratio_quantiles: dict[str, float]
    """At "0.05", "0.25", "0.5", "0.75" and "0.95"."""
    ratio_quantiles_interval: dict[str, list[float]]
    parameters: dict[str, float]
    """The mean of what each rule sets for the year ahead."""


class OrsaToday(TypedDict):
    """Year 0, as the projection values it."""

    cash: float
    value: float
    value_interval: list[float]
    own_funds: float
    own_funds_interval: list[float]
    scr: float
    scr_interval: list[float]
    net_scr: float
    ratio: float
    ratio_interval: list[float]
    ratio_is_stated: bool


class OrsaTotals(TypedDict):
    """Over all the projected years. The SCR is the last year's, and so is the chance."""

    dividends: float
    dividends_interval: list[float]
    injections: float
    injections_interval: list[float]
    net_dividends: float
    net_dividends_interval: list[float]
    own_funds_left: float
    """After the last year's action."""
    own_funds_left_interval: list[float]
    scr: float
    scr_interval: list[float]
    breach_chance: float
    breach_chance_interval: list[float]


class OrsaPolicy(TypedDict):
    name: str | None
    """None for that of [orsa] itself, which comes first."""
    dividend_above: float | None
    inject_below: float | None
    rules: dict[str, list[list[float]]]
    years: list[OrsaRow]
    totals: OrsaTotals
    difference: OrsaTotals | None
    """Its totals less those of the first, on the same paths."""


class ScenarioYear(TypedDict):
    """Amounts are in that year's money. All is before that year's action."""

    year: int
    ratio: float
    ratio_interval: list[float]
    own_funds: float
    net_scr: float
    dividend: float
    injection: float


class OrsaScenario(TypedDict):
    name: str
    normals: list[list[float]]
    """(year, row of the step's normals)"""
    years: list[ScenarioYear]


class YearProxyErrors(TypedDict):
    """Of one proxy in one year, on the checked paths: the proxy less the valuations, as a share of the mean SCR."""

    year: int
    proxy: str
    """One of "value", "scr" and "risk_margin"."""
    terms: int
    mean: float
    misfit: float
    """The root mean square, with the valuations' own noise taken out."""
    noise: float
    """The standard deviation of a valuation."""


class OrsaMethod(TypedDict):
    paths: int
    checked_paths: int
    inner_paths: int
    """In all the projection's stages."""
    run_off: int
    errors: list[YearProxyErrors]
