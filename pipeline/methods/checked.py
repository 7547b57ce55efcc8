"""What a run's valuations show of its proxy, over the whole distribution of the loss: the result's `proxy_check`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from scrflow.pipeline.methods.findings import ErrorBand, Findings, ProxyCheck
from scrflow.tasks.arrays import Integers, effective_count
from scrflow.tasks.correction.percentiles import ProxyDistribution, ProxyErrors
from scrflow.tasks.estimate import t95

_POINTS, _WORST = 400, 10  # that the result lists
_SLIGHT_SHARE = 0.1  # of the tail's chance: that of the scenarios at each end that are too far out to list
_BANDS, _FEWEST_IN_BAND = 8, 30


@dataclass(frozen=True)
class CheckedProxy:
    """The proxy that a run's SCR was corrected from, and the valuations that the run made.

    Attributes:
        distribution: Of the losses of the proxy, after any refit that the check has made.
        samples: Errors of that same proxy.
        held_out: Errors of the proxy whose SCR the result's `correction` gives, in scenarios it was not fitted to.
        errors: The components of the corrected SCR's half-width, which add in squares.
    """

    distribution: ProxyDistribution
    samples: Sequence[ProxyErrors]
    held_out: ProxyErrors
    errors: dict[str, float]


def _band(sample: ProxyErrors, rows: Integers) -> ErrorBand:
    """A scenario counts by its real-world chance. The halves' gap shows the noise, and their product the misfit."""
    weights = (sample.chances[rows] + 1e-100) / (sample.chances[rows] + 1e-100).sum()
    mean, (_, first, second) = float(weights @ sample.unbiased[rows]), sample.errors[:, rows]
    terms = np.bincount(sample.sets[rows], weights * (sample.unbiased[rows] - mean))
    degrees = max(effective_count(np.bincount(sample.sets[rows], weights).astype(np.float64)) - 1, 1)
    half_width = math.hypot(t95(degrees) * float(np.linalg.norm(terms)), sample.shared)
    return ErrorBand(
        low=float(sample.proxy[rows].min()),
        high=float(sample.proxy[rows].max()),
        scenarios=len(rows),
        mean_error=-mean,
        mean_error_interval=[-mean - half_width, -mean + half_width],
        scatter=math.sqrt(max(weights @ ((first - mean) * (second - mean)), 0.0)),
        noise=math.sqrt(weights @ (first - second) ** 2 / 4),
    )


def with_proxy_check(checked: CheckedProxy, level: float, findings: Findings) -> Findings:
    """It lists scenarios at even steps of the proxy's ranking, and those in which the proxy is furthest off.

    A sample also holds a few scenarios far beyond the SCR, whose range would fill a plot. Those are not listed.
    """
    sample = checked.held_out
    order = np.argsort(sample.proxy, kind="stable")
    parts = np.array_split(order, min(max(len(order) // _FEWEST_IN_BAND, 1), _BANDS))
    bands = [_band(sample, rows) for rows in parts]
    slight = _SLIGHT_SHARE * min(level, 1 - level)
    least, most = np.quantile(sample.proxy, [slight, 1 - slight], weights=sample.chances, method="inverted_cdf")
    shown = order[(least <= sample.proxy[order]) & (sample.proxy[order] <= most)]
    even = shown[np.linspace(0, len(shown) - 1, min(_POINTS - _WORST, len(shown))).round().astype(np.int64)]
    listed = np.union1d(even, shown[np.argsort(-np.abs(sample.errors[0, shown]), kind="stable")[:_WORST]])
    listed = listed[np.argsort(sample.proxy[listed], kind="stable")]
    check = ProxyCheck(
        scenarios=len(order),
        bands=bands,
        proxy=sample.proxy[listed].tolist(),
        valued=(sample.proxy + sample.errors[0])[listed].tolist(),
    )
    return replace(findings, proxy_check=check, errors=checked.errors)
