"""The result's field `proxy`: the fit itself, and all that a report draws of it."""

import itertools
from typing import Any

import numpy as np

from scrflow.pipeline.proxy.fitting import Fit
from scrflow.tasks.arrays import Floats
from scrflow.tasks.proxy.profiles import profile

_CURVES, _CURVE_POINTS = 30, 21
_SURFACE_DRIVERS, _SURFACE_POINTS = 3, 15
_LEVELS = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
_BINS = 60


def describe_fit(fit: Fit, base: dict[str, float], pairs: list[list[str]] | None) -> dict[str, Any]:
    """Surfaces are over `pairs`, or else over the drivers that move the value most."""
    curves = {}
    for name, (low, high) in fit.ranges.items():
        if low < high:
            axes, band = profile(fit.proxy, base, fit.ranges, name, points=_CURVE_POINTS)
            curves[name] = {"driver": name, "x": axes[name].tolist()} | {k: v.tolist() for k, v in vars(band).items()}
    swings = {name: float(np.ptp(curve["value"])) for name, curve in curves.items()}
    strongest, surfaces = sorted(swings, key=lambda name: -swings[name]), []
    for x, y in itertools.combinations(strongest[:_SURFACE_DRIVERS], 2) if pairs is None else pairs:
        axes, band = profile(fit.proxy, base, fit.ranges, x, y, points=_SURFACE_POINTS)
        surfaces.append({"drivers": [x, y], "x": axes[x].tolist(), "y": axes[y].tolist(), "value": band.value.tolist()})
    return {
        "scenarios": fit.stage.scenarios,
        "terms": fit.terms,
        "degree": int(fit.proxy.basis.degrees[: fit.terms].sum(axis=1).max()),
        "at_limit": fit.at_limit,
        "drivers": [
            {"name": name, "base": base[name], "low": low, "high": high, "swing": swings.get(name, 0.0)}
            for name, (low, high) in fit.ranges.items()
        ],
        "curves": [curves[name] for name in strongest[:_CURVES]],
        "surfaces": surfaces,
        "fit": fit.proxy.document(),
    }


def describe_losses(losses: Floats) -> dict[str, Any]:
    low, high = float(losses.min()), float(losses.max())
    edges = np.linspace(low, max(high, low + 1e-9 * (abs(low) or 1.0)), _BINS + 1)
    return {
        "scenarios": len(losses),
        "levels": list(_LEVELS),
        "quantiles": np.quantile(losses, _LEVELS, method="inverted_cdf").tolist(),
        "edges": edges.tolist(),
        "shares": (np.histogram(losses, edges)[0] / len(losses)).tolist(),
    }
