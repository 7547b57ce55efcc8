"""Error and coverage with scenario files: python benchmarks/scenario_files.py [--seeds FIRST STOP] [--set KEY=VALUE]

A Perl program answers each request of a real run by `exchange`. The true figures come from closed forms.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from scrflow import Job, RunError, run
from scrflow.actuarial import driver_space
from scrflow.pipeline.schema.job_file import parse_settings

PROGRAM = Path(__file__).with_name("scenario_reader.pl")
SPEED, RATE_VOLATILITY, CORRELATION = 0.03, 0.008, 0.2
YEARS = np.arange(41.0)[:, None]
SPOTS = 0.028 - 0.008 * np.exp(-YEARS / 10)
DRIVERS = {
    "level": {"base": 0.0, "distribution": "normal", "deviation": 0.006},
    "slope": {"base": 0.0, "distribution": "normal", "deviation": 0.002},
    "equity": {"base": 1.0, "distribution": "lognormal", "mean": 1.05, "deviation": 0.19},
    "property": {"base": 1.0, "distribution": "lognormal", "mean": 1.03, "deviation": 0.1},
    "equity_vol": {"base": 0.2, "distribution": "lognormal", "deviation": 0.03},
    "rate_vol": {"base": 1.0, "distribution": "lognormal", "deviation": 0.15},
    "lapse": {"base": 1.0, "distribution": "lognormal", "deviation": 0.2},
    "longevity": {"base": 1.0, "distribution": "lognormal", "deviation": 0.08},
}
COPULA = {"pairs": [["equity", "equity_vol", -0.5], ["equity", "property", 0.5], ["level", "equity", 0.2]]}
ECONOMY = {
    "years": 30,
    "rates": {"speed": SPEED, "volatility": RATE_VOLATILITY},
    "funds": {"equity": 0.2, "property": 0.1},
    "correlations": [["rate", "equity", CORRELATION], ["equity", "property", 0.4]],
    "drivers": {
        "level": {"curve": {"1": 1.0}},
        "slope": {"curve": {"1": -1.0, "20": 1.0}},
        "equity": {"index": "equity"},
        "property": {"index": "property"},
        "equity_vol": {"volatility": "equity"},
        "rate_vol": {"volatility": "rate"},
    },
}


def call(asset, strike, deviation):
    """Black's formula, on present values."""
    d = np.log(asset / strike) / deviation + deviation / 2
    return asset * ndtr(d) - strike * ndtr(d - deviation)


def own_funds(x):
    """The mean of the program's answers, for drivers that are arrays."""
    shifts = x["level"] + x["slope"] * np.interp(YEARS, [1, 20], [-1, 1])
    bonds, sigma = (1 + SPOTS) ** -YEARS * np.exp(-YEARS * shifts), RATE_VOLATILITY * x["rate_vol"]
    durations, t = -np.expm1(-SPEED * YEARS) / SPEED, YEARS[1:31]
    assets = 1000 * x["equity"] + 100 + 1600 * bonds[10] + 300 * x["property"]

    of_bond = sigma * durations[1] * np.sqrt(-np.expm1(-2 * SPEED * t[:-1]) / (2 * SPEED))
    floors = [np.maximum(1.015 * bonds[1] - 1, 0), *call(1.015 * bonds[2:31], bonds[1:30], of_bond)]
    profits = 800 + (800 * 0.94 ** YEARS[:30] * floors).sum(axis=0)
    annuities = (bonds[1:31] * 45 * np.exp(-0.045 * t / x["longevity"])).sum(axis=0)

    units, leaving = 1000 * x["equity"] * 0.99**t, 0.04 * x["lapse"]
    linked = ((3 - (t - 1) // 10) / 3 * (1 - leaving) ** (t - 1) * leaving * units).sum(axis=0)
    for year in (10, 20, 30):
        b, v = durations[year], x["equity_vol"]
        variance = v**2 * year + 2 * CORRELATION * v * sigma * (year - b) / SPEED
        variance += sigma**2 * (year - b - SPEED * b**2 / 2) / SPEED**2
        guarantee = 1000 * bonds[year]
        linked += (1 - leaving) ** year / 3 * (guarantee + call(units[year - 1], guarantee, np.sqrt(variance)))
    return assets - linked - annuities - profits


def truth(scenarios=2**22):
    """The SCR, the expected shortfall and today's value."""
    space, points = driver_space(DRIVERS, COPULA), qmc.Sobol(len(DRIVERS), seed=0)
    today = own_funds({name: np.array([value]) for name, value in space.base.items()}).item()
    values = [own_funds(space.real_world(ndtri(points.random(2**14).T + 2**-32))) for _ in range(scenarios // 2**14)]
    tail = np.sort(today - np.concatenate(values))[-round(0.005 * scenarios) :]
    return tail[0], tail.mean(), today


def one_run(seed, changes):
    """The result, and the simulations of each request."""
    with tempfile.TemporaryDirectory() as name:
        folder, asked = Path(name), []
        table = np.hstack([YEARS, SPOTS])[1:]
        np.savetxt(curve := folder / "curve.csv", table, "%.17g", ",", header="maturity,spot", comments="")
        model = {"name": "external", "exchange": name, "risk_drivers": DRIVERS, "copula": COPULA}
        model |= {"items": {"ASSETS": 1, "BEL": -1}, "by": "FUND", "simulation": "SIM"}
        model["economy"] = ECONOMY | {"curve": str(curve)}
        job = Job(seed=seed, model=model, method={"budget": 100_000}, cluster={"kind": "inline"}).changed(changes)
        while True:
            try:
                return run(job, folder / "store"), asked
            except RunError as error:
                if "Waiting for answers" not in str(error):
                    raise
            (scenarios,) = folder.glob("*.scenarios.csv")
            request, results = (str(scenarios).replace(".scenarios.", part) for part in (".request.", ".results."))
            subprocess.run(["perl", PROGRAM, request, scenarios, results], check=True)
            asked.append(Path(request).read_text().count("\n") - 1)
            scenarios.unlink()


def main(seeds, changes):
    (scr, shortfall, today), found = truth(), []
    for seed in seeds:
        result, asked = one_run(seed, changes)
        today_interval = result.value0 + 1.96 * result.value0_standard_error * np.array([-1, 1])
        of_shortfall = result.expected_shortfall, *result.expected_shortfall_interval
        found.append(
            [result.scr, *result.interval, *of_shortfall, result.value0, *today_interval, len(asked), sum(asked)]
        )
        print(
            f"seed {seed}: SCR {result.scr:.2f}, {result.interval[0]:.2f} to {result.interval[1]:.2f}; {asked}",
            flush=True,
        )
    *figures, requests, simulations = np.array(found).T
    for place, (name, true) in enumerate({"SCR": scr, "Expected shortfall": shortfall, "Value today": today}.items()):
        value, low, high = figures[3 * place : 3 * place + 3]
        errors = value / true - 1
        print(
            f"{name} {true:.2f}: bias {errors.mean():+.2%}, RMSE {np.sqrt(np.mean(errors**2)):.2%}, "
            f"median half-width {np.median(high - low) / 2 / true:.2%}; "
            f"{np.count_nonzero((low <= true) & (true <= high))} of {len(value)} intervals hold it"
        )
    print(
        f"At most {simulations.max():,.0f} simulations. {np.count_nonzero(requests > 3)} run(s) had a small request to "
        "check an answer, beside the three hand-offs."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[1, 51])
    parser.add_argument("--set", action="append", default=[])
    options = parser.parse_args()
    main(range(*options.seeds), parse_settings(options.set))
