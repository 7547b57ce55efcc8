"""Tables about the scenario files of outside software: the economy, its calibration and its martingale tests."""

from collections.abc import Iterator

from scrflow.pipeline.methods.economy_findings import DriverEffect, EconomySummary, StressTest, SwaptionFit
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import significant, years
from scrflow.pipeline.results.words import listed
from scrflow.tasks.actuarial.scenarios.economy import RATE
from scrflow.tasks.actuarial.scenarios.martingale import WIDEST_BAND

BASIS_POINTS = 10_000
"""In a rate of 1."""

_HEADINGS = ("asset", "verdict", "passed to year", "furthest mean", "at year", "band there")
_FORMATS = (str, str, significant, "{:.5f}".format, significant, "{:.5f}".format)
_KEY = (
    "Each mean is of a deflated price over the price at time 0, and should be 1. Its band is the gap that chance "
    "explains, and the furthest mean is furthest in bands."
)


def _parameters(found: EconomySummary) -> Section:
    origin = f"fitted to {found['calibration']['name']}" if found["calibration"] else "stated"
    rows: list[tuple[str, float, str]] = [
        ("Years", found["years"], "from the horizon"),
        ("Steps a year", found["steps_per_year"], "bonds, funds and their options are exact at any step"),
        ("Hull-White speed", found["speed"], origin),
        ("Hull-White volatility", found["volatility"], origin),
        *((f"Volatility of {fund}", value, "over cash") for fund, value in found["funds"].items()),
        *(
            (f"Correlation of {pair['first']} and {pair['second']}", pair["correlation"], "risk-neutral")
            for pair in found["correlations"]
        ),
        *(
            (f"Spot rate for {years(maturity)}", rate, "base curve, compounded yearly")
            for maturity, rate in zip(found["maturities"], found["spot_rates"], strict=True)
        ),
    ]
    note = "Rates and volatilities are fractions. Any pair that is not listed has a correlation of 0."
    return Section("Economy", ["parameter", "value", "remark"], rows, [str, "{:z.6g}".format, str], note, 0)


def _effect(driver: DriverEffect) -> str:
    effects = []
    if len(shape := driver["shape"]) == 1:
        effects.append(f"Moves all continuous spot rates by {shape[0]:g} times its change.")
    elif shape:
        points = [f"{value:g} at {years(time)}" for time, value in zip(driver["maturities"], shape, strict=True)]
        effects.append(f"Moves continuous spot rates by its change times {listed(points)}.")
    if driver["indices"]:
        effects.append(f"Is the index of {listed(driver['indices'])} at time 0.")
    for name, per_unit in driver["volatilities"].items():
        subject = "the short rate" if name == RATE else name
        factor = "" if per_unit == 1 else f"{per_unit:.6g} times "
        effects.append(f"Sets the volatility of {subject} to {factor}its level.")
    return " ".join(effects) or "None. It reaches the software in the request alone."


def _effects(drivers: list[DriverEffect]) -> Section:
    return Section(
        "Effects of the drivers",
        ["driver", "base", "effect on the scenarios"],
        [[driver["name"], driver["base"], _effect(driver)] for driver in drivers],
        [str, significant, str],
        "A change is from the base. Between the given maturities it is straight, and beyond them it is level.",
        terminal_rows=0,
    )


def _swaptions(fit: SwaptionFit) -> Section:
    quotes = zip(fit["expiries"], fit["tenors"], fit["market"], fit["model"], strict=True)
    return Section(
        "Swaption fit",
        ["expiry", "tenor", "market, bp", "model, bp", "error, bp"],
        [
            [expiry, tenor, BASIS_POINTS * market, BASIS_POINTS * model, BASIS_POINTS * (model - market)]
            for expiry, tenor, market, model in quotes
        ],
        [significant, significant, "{:.2f}".format, "{:.2f}".format, "{:+z.2f}".format],
        f"Normal volatilities at the money, from {fit['name']}. Expiries and tenors are in years.",
        terminal_rows=0,
    )


def _asset_rows(test: StressTest) -> list[list[str | float | None]]:
    return [
        [a["name"], a["verdict"], a["passed_to"], a["furthest_mean"], a["furthest_time"], a["furthest_band"]]
        for a in test["assets"]
    ]


def by_asset(test: StressTest) -> Section:
    rows = _asset_rows(test)
    return Section(f"Martingale test: {test['name']}", _HEADINGS, rows, _FORMATS, _KEY, terminal_rows=len(rows))


def _verdicts(tests: list[StressTest]) -> Section:
    return Section(
        "Martingale tests",
        ["scenario", "verdict", "finding"],
        [[test["name"], test["verdict"], test["summary"]] for test in tests],
        [str, str, str],
        f"Each has {tests[0]['simulations']:,} simulations, on the same random numbers. A mean outside its band fails "
        f"at any time. A pass counts only up to the year at which a band first exceeds {WIDEST_BAND:.0%}.",
        terminal_rows=0,
    )


def _tested_drivers(tests: list[StressTest]) -> Section:
    return Section(
        "Drivers of the tested scenarios",
        ["driver", *(test["name"] for test in tests)],
        [[name, *(test["drivers"][name] for test in tests)] for name in tests[0]["drivers"]],
        [str, *[significant] * len(tests)],
        "Each stress is a row that the run requested. The lowest and the highest rates have the largest fall and the "
        "largest rise of any spot rate.",
        terminal_rows=0,
    )


def parameters(result: ResultFields) -> Iterator[Section]:
    assert result.economy
    yield _parameters(result.economy)
    yield _effects(result.economy["drivers"])


def control_variates(result: ResultFields) -> Iterator[Section]:
    assert result.economy
    if holdings := result.economy["control_variates"]:
        yield Section(
            "Control variates",
            ["asset", "fund", "pays at year", "amount"],
            [[own["kind"], own["fund"], own["years"], own["amount"]] for own in holdings],
            [str, str, significant, significant],
            f"In the answers that it was fitted to, this portfolio left {result.economy['variance_left']:.1%} of the "
            "variance of a simulation's value. A bond pays 1. An option is struck at the fund's index of time 0, "
            "grown as cash has.",
            terminal_rows=0,
        )


def calibration(result: ResultFields) -> Iterator[Section]:
    assert result.economy
    if fit := result.economy["calibration"]:
        errors = [[len(fit["market"]), BASIS_POINTS * fit["rms_error"], BASIS_POINTS * fit["largest_error"]]]
        headings = ["swaptions", "root mean square, bp", "largest, bp"]
        yield Section("Errors of the swaption fit", headings, errors, [str, *["{:.2f}".format] * 2], terminal_rows=0)
        yield _swaptions(fit)


def martingale_tests(result: ResultFields) -> Iterator[Section]:
    assert result.economy
    yield _verdicts(tests := result.economy["martingale_tests"])
    if len(tests) > 1:
        yield _tested_drivers(tests)
    rows = [[test["name"], *row] for test in tests for row in _asset_rows(test)]
    yield Section("Martingale tests by asset", ["scenario", *_HEADINGS], rows, [str, *_FORMATS], _KEY, terminal_rows=0)
