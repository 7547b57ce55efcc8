"""The result's `percentiles`: both tails of the loss, from valuations that the run has already made."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from scrflow.pipeline.methods.checked import CheckedProxy
from scrflow.pipeline.methods.findings import (
    CORRECTED,
    FAR_MISFIT,
    NOISY,
    PROXY_MISFIT,
    PROXY_ONLY,
    QUESTIONS_MISFIT,
    RANKED,
    SCR,
    TOO_FEW,
    WHAT_IF,
    Findings,
    PercentileRow,
)
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.today import SLIGHT_CHANCE, own_funds_today, today_half_width
from scrflow.tasks.correction.percentiles import corrected_quantile
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.risk.inner_bias import ALL_PATHS, Halves
from scrflow.tasks.risk.losses import LossSample
from scrflow.tasks.risk.percentiles import MOST_RANKED, EveryLoss, RankedLosses

TEMPLATE_LEVELS = (
    *(0.001, 0.005, 0.01, 0.05, 0.1, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6),
    *(0.7, 0.75, 0.8, 0.9, 0.975, 0.98, 0.985, 0.99, 0.995, 0.997, 0.999),
)
"""Those of template S.26.09."""

_TIED = 1e-9  # of the range of the rows


def _row(level: float, found: Estimate, basis: str) -> PercentileRow:
    interval = list(map(float, found.interval))
    return PercentileRow(
        percentile=level, loss=found.value, interval=interval, own_funds=None, own_funds_interval=None, basis=basis
    )


def _is_proxy_alone(findings: Findings) -> bool:
    return findings.metamodel is not None or not {PROXY_MISFIT, FAR_MISFIT}.isdisjoint(findings.interval_omits)


def _corrected_rows(checked: CheckedProxy, findings: Findings) -> list[PercentileRow]:
    """In the tail of losses, an interval also allows for an event that the run could have missed."""
    rows, proxy = [], checked.distribution
    for level in TEMPLATE_LEVELS:
        found, is_supported = corrected_quantile(proxy, checked.samples, level)
        if findings.missed_event_scr is not None and findings.missed_event_chance and level > 0.5:
            missed = np.clip(findings.missed_event_chance - SLIGHT_CHANCE * (1 - level), 0, 0.98 * (1 - level))
            reach = proxy.quantile(level + missed) - proxy.quantile(level)
            found = replace(found, high=found.value + math.hypot(found.high - found.value, reach))
        rows.append(_row(level, found, CORRECTED if is_supported else PROXY_ONLY))
    return rows


def _ranked_rows(engine: Engine, sample: LossSample, findings: Findings) -> list[PercentileRow]:
    stage, is_proxy = sample.stage, _is_proxy_alone(findings)
    has_inner_paths = sample.values == ALL_PATHS and stage.source == "inner"
    halves = Halves.of(stage.batches, most=2) if has_inner_paths else ALL_PATHS
    stage = stage if sample.may_be_sorted else replace(stage, scenarios=min(stage.scenarios, MOST_RANKED))
    ranked, rows = RankedLosses.of(engine.reduce(stage, EveryLoss(sample, halves)), halves, stage.batch_sizes), []
    is_bias_unknown = has_inner_paths and not halves.subsets
    for level in TEMPLATE_LEVELS:
        found = ranked.quantile(level).with_noise(today_half_width(findings))
        if curve := findings.loss_distribution:  # mlmc's, which all its levels have corrected for the inner bias
            value = float(np.interp(ndtri(level), -ndtri(curve["exceedance"]), curve["losses"]))
            (low, high), reach = found.interval, found.half_width
            found = Estimate(value, min(low, value - reach), max(high, value + reach))
        basis = (
            PROXY_ONLY if is_proxy else TOO_FEW if not ranked.reaches(level) else NOISY if is_bias_unknown else RANKED
        )
        rows.append(_row(level, found, basis))
    return rows


def _in_line(settled: list[PercentileRow], level: float) -> float:
    """The loss at a level, on the line in normal scores through the rows around it, or else the nearest two."""
    rows = sorted(settled, key=lambda row: row["percentile"])
    place = int(np.clip(np.searchsorted([row["percentile"] for row in rows], level), 1, max(len(rows) - 1, 1)))
    first, last = rows[place - 1], rows[min(place, len(rows) - 1)]
    start, stop, score = ndtri([first["percentile"], last["percentile"], level]).tolist()
    return float(first["loss"] + (last["loss"] - first["loss"]) * (score - start) / (stop - start or 1.0))


def _rising(rows: list[PercentileRow], given: list[PercentileRow]) -> list[PercentileRow]:
    """The `given` rows stay as they are, or are left out if they contradict earlier ones.

    Any other row that is out of order gives way to those with narrower intervals. It is put in line with them, since
    to make it equal to its neighbour would show an atom that is not there.
    """
    settled: list[PercentileRow] = []
    for row in [*given, *sorted(rows, key=lambda row: row["interval"][1] - row["interval"][0])]:
        level, (low, high) = row["percentile"], row["interval"]
        least = max((own["loss"] for own in settled if own["percentile"] < level), default=-math.inf)
        most = min((own["loss"] for own in settled if own["percentile"] > level), default=math.inf)
        if any(own["percentile"] == level for own in settled):
            continue
        if least <= row["loss"] <= most:
            settled.append(row)
        elif row not in given:
            loss = min(max(min(max(_in_line(settled, level), low), high), least), most)
            settled.append(row | {"loss": loss, "interval": [min(low, loss), max(high, loss)]})
    return sorted(settled, key=lambda row: row["percentile"])


def _scr_row(level: float, findings: Findings) -> PercentileRow:
    assert findings.scr is not None and findings.interval is not None
    if found := findings.correction:
        return _row(level, Estimate(found["scr"], found["interval"][0], found["interval"][1]), SCR)
    return _row(level, Estimate(findings.scr, *findings.interval), PROXY_ONLY if _is_proxy_alone(findings) else SCR)


def with_percentiles(
    problem: Problem, engine: Engine, sample: LossSample, checked: CheckedProxy | None, findings: Findings
) -> Findings:
    """Before the job's questions are answered. A run at a level that the template lacks gets a row for that too."""
    rows = _corrected_rows(checked, findings) if checked else _ranked_rows(engine, sample, findings)
    return replace(findings, percentiles=_rising(rows, [_scr_row(problem.level, findings)]))


def with_answered_percentiles(problem: Problem, findings: Findings) -> Findings:
    """After them: a what-if at a row's level takes its place, and each row gets the own funds that its loss leaves."""
    assert findings.percentiles is not None and findings.value0 is not None
    basis = PROXY_ONLY if _is_proxy_alone(findings) or QUESTIONS_MISFIT in findings.interval_omits else WHAT_IF
    asked = [
        _row(row["level"], Estimate(row["scr"], row["interval"][0], row["interval"][1]), basis)
        for row in findings.what_if or ()
        if row["level"] != problem.level and row["level"] in TEMPLATE_LEVELS
    ]
    rows = _rising(findings.percentiles, [_scr_row(problem.level, findings), *asked])
    stated = own_funds_today(problem, np.array([findings.value0]))
    if stated is None:
        return replace(findings, percentiles=rows)
    own_funds = float(stated[0]) if findings.own_funds is None else findings.own_funds
    error = today_half_width(findings) if problem.own_funds is None else 0.0
    for row in rows:
        low, high = row["interval"]
        left = Estimate(own_funds - row["loss"], own_funds - high, own_funds - low).with_noise(error)
        row["own_funds"], row["own_funds_interval"] = left.value, list(left.interval)
    return replace(findings, percentiles=rows)


def chance_of_at_most(findings: Findings, loss: float) -> float:
    """The chance of a loss no larger than this, over the horizon.

    Between the rows of `percentiles` its normal score follows a monotone cubic, and beyond them a straight line. Rows
    with one loss are an atom: that loss has the chance of the highest of them, and any less lies below the lowest.
    """
    from scipy.interpolate import PchipInterpolator  # slow to import

    assert findings.percentiles
    losses, scores = np.array([(row["loss"], ndtri(row["percentile"])) for row in findings.percentiles]).T
    tied = _TIED * max(float(np.ptp(losses)), 1e-3 * float(np.abs(losses).max()), 1e-100)
    if losses[-1] - losses[0] <= tied:
        return float(loss >= losses[0] - tied)
    # Each stretch between two atoms is a curve of its own.
    starts = np.flatnonzero(np.diff(losses) <= tied) + 1
    place = int(np.searchsorted(losses[starts], loss + tied, side="right"))
    losses, scores = np.split(losses, starts)[place], np.split(scores, starts)[place]
    if len(losses) == 1:  # the distribution ends in an atom
        return float(place > 0)
    if losses[0] <= loss <= losses[-1]:
        return float(ndtr(PchipInterpolator(losses, scores)(loss)))
    end, inner = (0, min(2, len(losses) - 1)) if loss < losses[0] else (-1, -min(3, len(losses)))
    slope = (scores[end] - scores[inner]) / (losses[end] - losses[inner])
    return float(ndtr(scores[end] + slope * (loss - losses[end])))
