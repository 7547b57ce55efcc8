"""The result's `risk_drivers` and `dependence`: the real world that the run assumed."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from scrflow.pipeline.methods.economy_findings import CorrelatedPair
from scrflow.pipeline.methods.findings import Dependence, DriverRow, Findings
from scrflow.pipeline.methods.forecast import sample_scenarios
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.planning import Problem
from scrflow.tasks.arrays import Floats, count_of
from scrflow.tasks.capital.loss import Point
from scrflow.tasks.drivers.driver import Driver
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.risk.losses import LossSample

MOST_IN_MATRIX = 50
_MOST_PAIRS = math.comb(MOST_IN_MATRIX, 2)
_MOST_DRIVERS = 1000
_ENDS = np.array([0.005, 0.995])  # 1 in 200, on each side
_RANKED_NUMBERS, _FEWEST_RANKED = 2**19, 2**11  # a sample's correlations take a sort for each driver
_SCORES = np.linspace(-6, 6, 4801)


def _moments(driver: Driver) -> tuple[float, float]:
    """The mean and the standard deviation."""
    if driver.empirical is not None:
        values, chances = driver.at_score((_SCORES[1:] + _SCORES[:-1]) / 2), np.diff(ndtr(_SCORES))
        mean = float(np.average(values, weights=chances))
        return mean, math.sqrt(np.average((values - mean) ** 2, weights=chances))
    if driver.distribution == "lognormal":
        mean = math.exp(driver.location + driver.scale**2 / 2)
        return mean, mean * math.sqrt(math.expm1(driver.scale**2))
    if degrees := driver.degrees_of_freedom:
        return driver.location, driver.scale / math.sqrt(1 - 2 / degrees)
    return driver.location, driver.scale / math.sqrt(3) if driver.distribution == "uniform" else driver.scale


def _stated_row(driver: Driver) -> DriverRow:
    (mean, deviation), (low, high) = _moments(driver), driver.at_score(ndtri(_ENDS)).tolist()
    parameters = {"degrees_of_freedom": driver.degrees_of_freedom} if driver.degrees_of_freedom else {}
    if driver.distribution == "uniform":
        parameters = {"from": driver.location - driver.scale, "to": driver.location + driver.scale}
    return DriverRow(
        name=driver.name,
        distribution=driver.distribution,
        parameters=parameters,
        base=driver.base,
        mean=mean,
        deviation=deviation,
        low=low,
        high=high,
    )


def _sampled_row(name: str, column: Floats, base: float, stated: Driver | None) -> DriverRow:
    low, high = np.quantile(column, _ENDS, method="inverted_cdf").tolist()
    own = _stated_row(stated) if stated and stated.distribution else None
    return DriverRow(
        name=name,
        distribution=own["distribution"] if own else None,
        parameters=own["parameters"] if own else {},
        base=base,
        mean=float(column.mean()),
        deviation=float(column.std()) if np.ptp(column) else 0.0,
        low=low,
        high=high,
    )


def _score_correlations(columns: list[Floats]) -> Floats:
    """Of the normal scores, which is what a Gaussian copula's matrix holds. Equal values share a score."""
    scores = []
    for column in columns:
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        scores.append(ndtri((np.cumsum(counts) - counts / 2) / len(column))[places])
    centred = np.array(scores) - np.mean(scores, axis=1, keepdims=True)
    centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-100)
    return np.asarray(np.round(centred @ centred.T, 3))  # further digits are noise, and would differ between machines


def _dependence(names: list[str], matrix: Floats, law: DriverSpace | None, scenarios: int | None) -> Dependence:
    first, second = np.triu_indices(len(names), 1)
    sizes = np.abs(matrix[first, second])
    strongest = np.argsort(-sizes, kind="stable")[: min(_MOST_PAIRS, np.count_nonzero(sizes))]
    degrees = law.copula.degrees_of_freedom if law else None
    return Dependence(
        copula=None if law is None else "gaussian" if degrees is None else "t",
        degrees_of_freedom=degrees,
        scenarios=scenarios,
        drivers=names[:MOST_IN_MATRIX],
        matrix=matrix[:MOST_IN_MATRIX, :MOST_IN_MATRIX].tolist(),
        pairs=[
            CorrelatedPair(first=names[i], second=names[j], correlation=float(matrix[i, j]))
            for i, j in zip(first[strongest].tolist(), second[strongest].tolist(), strict=True)
        ],
        correlated_pairs=int(np.count_nonzero(sizes)),
    )


def _as_stated(law: DriverSpace, findings: Findings) -> Findings:
    varying = [i for i, driver in enumerate(law.drivers) if driver.distribution != "fixed"]
    names, matrix = [law.drivers[i].name for i in varying], law.copula.correlation[np.ix_(varying, varying)]
    dependence = _dependence(names, matrix, law, None) if len(names) > 1 else None
    return replace(findings, risk_drivers=list(map(_stated_row, law.drivers)), dependence=dependence)


def with_risk_drivers(
    problem: Problem, engine: Engine, sample: LossSample, base: Point | None, findings: Findings
) -> Findings:
    """As stated, if that is just what the run drew from. Otherwise from scenarios that the run has already drawn."""
    drivers = problem.drivers
    if drivers.law and not drivers.has_scenarios:
        return _as_stated(drivers.law, findings)
    if not (names := sample.drivers[:_MOST_DRIVERS]):
        return findings
    state, law = sample_scenarios(problem, engine, sample.stage).state, drivers.stated_law
    law, count = None if drivers.has_scenarios else law, count_of(state)
    stated = {driver.name: driver for driver in law.drivers} if law else {}
    base = base if base and set(names) <= set(base) else drivers.base(state, names)
    columns = {name: state[name].astype(np.float64) for name in names}
    rows = [_sampled_row(name, column, base[name], stated.get(name)) for name, column in columns.items()]
    findings = replace(findings, risk_drivers=rows, driver_scenarios=count)
    if len(varying := [row["name"] for row in rows if row["deviation"]]) < 2:
        return findings
    # A file may be sorted, and the first points of a Sobol sequence are the most even.
    most = max(_RANKED_NUMBERS // len(varying), _FEWEST_RANKED)
    some = slice(None, None, -(-count // most)) if sample.may_be_sorted else slice(most)
    ranked = [columns[name][some] for name in varying]
    return replace(findings, dependence=_dependence(varying, _score_correlations(ranked), law, len(ranked[0])))
