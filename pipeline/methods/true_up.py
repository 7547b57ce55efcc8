"""The true-up: a proxy's SCR, corrected by its mean error at full valuations in the SCR region."""

import math
from dataclasses import replace

import numpy as np

from scrflow.pipeline.methods.findings import FAR_MISFIT, PROXY_MISFIT, Findings, ProxyCorrection, ValidationSet
from scrflow.tasks.arrays import Floats
from scrflow.tasks.estimate import t95

_REACH = 0.5  # in tail scales, which are the shortfall less the VaR: how far the SCR region goes to each side
_LEAST_INSIDE = 0.8  # of a set's points; a set that only passes through the region is no fair sample of it
_FEWEST_POINTS = 10


def _errors(found: ValidationSet) -> Floats:
    """Of a large set only the worst are listed, which overstates their spread."""
    return np.asarray(np.subtract(found["proxy"], found["value"]))


def with_true_up(findings: Findings, *, is_value0_fitted: bool) -> Findings:
    """For a loss that is today's value less a scenario's. Without a set in the region there is no correction.

    The figures stay the proxy's own, and their intervals are widened to hold the corrected ones.
    """
    scr, interval, shortfall, value0 = findings.scr, findings.interval, findings.expected_shortfall, findings.value0
    if not findings.validation or scr is None or interval is None or shortfall is None or value0 is None:
        return findings
    scale = shortfall - scr

    def is_inside(found: ValidationSet) -> bool:
        return bool(np.mean(np.abs(value0 - np.array(found["proxy"]) - scr) <= _REACH * scale) >= _LEAST_INSIDE)

    sets = list(filter(is_inside, findings.validation["sets"]))
    if (points := sum(found["points"] for found in sets)) < _FEWEST_POINTS or scale <= 0:
        return findings
    amount = sum(found["mean_error"] * found["points"] for found in sets) / points
    variance = float(np.concatenate([_errors(found) for found in sets]).var(ddof=1))
    noise = sum(float(np.mean(np.square(s["standard_error"] or 0.0))) * s["points"] for s in sets) / points
    # Errors that differ between the points carry more scenarios over the quantile than under it.
    scatter = max(variance - noise, 0.0) / (2 * scale)
    # The points measure the fit's noise in the region afresh. They tell nothing of a fitted value today.
    last = None if is_value0_fitted or not findings.convergence else findings.convergence[-1]
    low, high = (last["low"], last["high"]) if last and last["scenarios"] == _forecast(findings) else interval
    of_today = 0.0 if (low, high) == interval else t95(1000) * (findings.value0_standard_error or 0.0)
    own = math.hypot(t95(points - 1) * math.sqrt(variance / points), of_today)
    corrected, (least, most) = scr + amount, findings.expected_shortfall_interval or (shortfall, shortfall)
    ends = [corrected - math.hypot(scr - low, own), corrected + math.hypot(high - scr, own) + scatter]
    return replace(
        findings,
        correction=ProxyCorrection(proxy_scr=scr, amount=amount, scr=corrected, interval=ends, points=points),
        errors=None,  # they were those of the narrower interval
        interval=(min(interval[0], ends[0]), max(interval[1], ends[1])),
        expected_shortfall_interval=(least + min(amount, 0.0), most + max(amount, 0.0)),
        interval_covers=[*findings.interval_covers, "proxy misfit near the SCR"],
        interval_omits=[FAR_MISFIT if name == PROXY_MISFIT else name for name in findings.interval_omits],
    )


def _forecast(findings: Findings) -> int | None:
    return findings.proxy["forecast"] if findings.proxy else None
