"""The parts of the result's `economy`. Users get them as dictionaries, so every key is public."""

from typing import TypedDict


class CorrelatedPair(TypedDict):
    first: str
    second: str
    correlation: float


class DriverEffect(TypedDict):
    """What a risk driver does to the economic scenarios. With all parts empty, it does nothing."""

    name: str
    base: float
    maturities: list[float]
    shape: list[float]
    """At the `maturities`. The driver less its base, times this, is added to the continuous spot rates."""
    indices: list[str]
    """The funds whose index at time 0 it is."""
    volatilities: dict[str, float]
    """By fund or "rate": the volatility for each unit of the driver."""


class SwaptionFit(TypedDict):
    """Each list has an entry for each swaption. Volatilities and their errors are normal ones, as fractions."""

    name: str
    expiries: list[float]
    tenors: list[float]
    market: list[float]
    model: list[float]
    rms_error: float
    largest_error: float


class AssetTest(TypedDict):
    """A mean is of the deflated price over the price at time 0, and its band is the gap from 1 that chance explains.

    Either is None if it is not finite.
    """

    name: str
    verdict: str
    passed_to: float | None
    """The last year up to which the bands are narrow enough for a pass. None if it failed."""
    furthest_time: float
    furthest_mean: float | None
    furthest_band: float | None
    means: list[float | None]
    bands: list[float | None]


class StressTest(TypedDict):
    """The martingale test of the scenarios under one set of drivers."""

    name: str
    drivers: dict[str, float]
    """Those that move the market."""
    simulations: int
    verdict: str
    summary: str
    times: list[float]
    """Of each asset's `means` and `bands`."""
    assets: list[AssetTest]


class ControlHolding(TypedDict):
    """An asset of the portfolio that tracks own funds from simulation to simulation."""

    kind: str
    fund: str | None
    years: float
    amount: float


class EconomySummary(TypedDict):
    years: float
    steps_per_year: int
    terms: list[float]
    maturities: list[float]
    spot_rates: list[float]
    """Of the base curve at the `maturities`, compounded yearly."""
    speed: float
    volatility: float
    funds: dict[str, float]
    correlations: list[CorrelatedPair]
    drivers: list[DriverEffect]
    calibration: SwaptionFit | None
    control_variates: list[ControlHolding]
    variance_left: float
    """The share of a simulation's variance that they left, in the answers that they were fitted to."""
    martingale_tests: list[StressTest]
