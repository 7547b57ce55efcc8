"""The result's `economy`: what the scenario files were made from, and martingale tests of the stresses in them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from scrflow.pipeline.methods.economy_findings import (
    AssetTest,
    ControlHolding,
    CorrelatedPair,
    DriverEffect,
    EconomySummary,
    StressTest,
    SwaptionFit,
)
from scrflow.pipeline.methods.findings import Findings
from scrflow.tasks.actuarial.scenarios.economy import RATE
from scrflow.tasks.actuarial.scenarios.martingale import FAILED, SetsTest
from scrflow.tasks.actuarial.scenarios.source import ScenarioSource
from scrflow.tasks.arrays import Floats, power_of_two
from scrflow.tasks.outside.controls import ControlPortfolio
from scrflow.tasks.outside.plain_set import SOBOL_SETS, PlainSet, written_terms

BASE = "base"
_MOST_SIMULATIONS, _TEST_NUMBERS = 2**15, 2**24  # of one test
_KEPT_TIMES = 60
_SHOWN_MATURITIES = (1, 2, 5, 10, 20, 30, 50, 75, 100, 150)


def with_economy(
    findings: Findings, source: ScenarioSource, inputs: Floats, controls: ControlPortfolio | None, seed: int
) -> Findings:
    found = economy_findings(source, inputs, seed, controls)
    warnings = [
        f"Martingale test of the scenarios ({test['name']}): {test['summary']} Sound scenarios do so in about 1 test "
        "of 1,000. Repeat it by `scrflow scenarios` with another seed, and the drivers that the report gives."
        for test in found["martingale_tests"]
        if test["verdict"] == FAILED
    ]
    return replace(findings, economy=found, warnings=findings.warnings + warnings)


def economy_findings(
    source: ScenarioSource, inputs: Floats, seed: int, controls: ControlPortfolio | None = None
) -> EconomySummary:
    """`inputs` (row, driver) are those of all requested rows, in the order of the source's drivers."""
    economy, keys = source.economy, source.given.keys
    simulations = power_of_two(_TEST_NUMBERS / source.numbers, SOBOL_SETS, _MOST_SIMULATIONS)
    last = keys.years + keys.longest_term
    maturities = np.array([*(maturity for maturity in _SHOWN_MATURITIES if maturity < last), last], float)
    return EconomySummary(
        years=keys.years,
        steps_per_year=keys.steps_per_year,
        terms=written_terms(source),
        maturities=maturities.tolist(),
        spot_rates=np.expm1(-economy.rates.curve.log_bond(maturities) / maturities).tolist(),
        speed=economy.rates.speed,
        volatility=economy.rates.volatility,
        funds=dict(economy.volatilities),
        correlations=[CorrelatedPair(first=a, second=b, correlation=value) for a, b, value in keys.correlations],
        drivers=_effects(source),
        calibration=_fit(source),
        control_variates=_holdings(source, controls) if controls else [],
        variance_left=controls.variance_left if controls else 1.0,
        martingale_tests=[
            stress_test(name, source, drivers, PlainSet(source, drivers, simulations, seed).test())
            for name, drivers in _tested(source, inputs).items()
        ],
    )


def _effects(source: ScenarioSource) -> list[DriverEffect]:
    bindings, effects = source.bindings, []
    for name, base in source.space.base.items():
        maturities, shape = bindings.shapes.get(name, (np.empty(0), np.empty(0)))
        effects.append(
            DriverEffect(
                name=name,
                base=base,
                maturities=maturities.tolist(),
                shape=shape.tolist(),
                indices=[fund for fund, driver in bindings.indices.items() if driver == name],
                volatilities={fund: unit for fund, (driver, unit) in bindings.volatilities.items() if driver == name},
            )
        )
    return effects


def _fit(source: ScenarioSource) -> SwaptionFit | None:
    if (found := source.calibration) is None:
        return None
    return SwaptionFit(
        name=found.name,
        expiries=found.expiries.tolist(),
        tenors=found.tenors.tolist(),
        market=found.market.tolist(),
        model=found.model.tolist(),
        rms_error=found.rms_error,
        largest_error=found.largest_error,
    )


def _holdings(source: ScenarioSource, controls: ControlPortfolio) -> list[ControlHolding]:
    return [
        ControlHolding(kind=own.kind, fund=own.fund, years=float(source.economy.times[own.step]), amount=amounts[0])
        for own, amounts in zip(controls.assets, controls.amounts.tolist(), strict=True)
    ]


def _severities(source: ScenarioSource, drivers: Mapping[str, Floats]) -> Iterator[tuple[str, Floats]]:
    """For each kind of stress that the economy has: how far each row goes in it. The base is at 0."""
    stress, economy = source.bindings.stress(drivers), source.economy
    if shifts := stress.spot_shifts:
        falls = rises = np.zeros(1)
        for maturity in {knot for shift in shifts for knot in shift.maturities}:
            move = sum(shift.sizes * np.interp(maturity, shift.maturities, shift.shape) for shift in shifts)
            falls, rises = np.maximum(falls, -move), np.maximum(rises, move)
        yield from (("lowest rates", falls), ("highest rates", rises))
    base = source.bindings.base
    if indices := [drivers[name] / base[name] for name in set(source.bindings.indices.values())]:
        yield "lowest index", 1 - np.min(indices, axis=0)
    if funds := [own - economy.volatility(fund) for fund, own in stress.volatilities.items() if fund != RATE]:
        yield "highest fund volatility", np.max(funds, axis=0)
    if RATE in stress.volatilities:
        yield "highest rate volatility", stress.volatilities[RATE] - economy.rates.volatility


def _tested(source: ScenarioSource, inputs: Floats) -> dict[str, dict[str, float]]:
    """The drivers of the base and of the most extreme rows, by name."""
    base, names = source.space.base, dict[int, list[str]]()
    for name, severities in _severities(source, dict(zip(base, inputs.T, strict=True))):
        if severities.max(initial=0) > 1e-12:
            names.setdefault(int(severities.argmax()), []).append(name)
    rows = {", ".join(own): dict(zip(base, inputs[row].tolist(), strict=True)) for row, own in names.items()}
    return {BASE: base} | rows


def stress_test(name: str, source: ScenarioSource, drivers: Mapping[str, float], test: SetsTest) -> StressTest:
    """The test saw every time. Of a fine grid, some are kept: at even steps, and that of the largest gap."""

    def finite(values: Floats) -> list[float | None]:
        return [value if math.isfinite(value) else None for value in values.tolist()]

    last, furthest = len(test.times) - 1, 1 + test.gaps[:, 1:].argmax(axis=1)
    per_year = source.given.keys.steps_per_year
    stride = 1 if last <= _KEPT_TIMES else per_year * math.ceil(last / per_year / _KEPT_TIMES)
    kept = np.unique([*range(0, last, stride), last, furthest[test.gaps[:, 1:].max(axis=1).argmax()]])
    assets = []
    for asset, time in enumerate(furthest):
        mean, band = finite(np.array([test.means[asset, time], test.bands[asset, time]]))
        verdict = test.verdict(slice(asset, asset + 1))
        assets.append(
            AssetTest(
                name=test.names[asset],
                verdict=verdict,
                passed_to=None if verdict == FAILED else float(test.times[test.reaches[asset]]),
                furthest_time=float(test.times[time]),
                furthest_mean=mean,
                furthest_band=band,
                means=finite(test.means[asset, kept]),
                bands=finite(test.bands[asset, kept]),
            )
        )
    return StressTest(
        name=name,
        drivers={driver: drivers[driver] for driver in source.bindings.base},
        simulations=test.simulations,
        verdict=test.verdict(),
        summary=test.summary,
        times=test.times[kept].tolist(),
        assets=assets,
    )
