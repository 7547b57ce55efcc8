"""A proxy as the result shows it: its drivers, its curves and its surfaces."""

import itertools

import numpy as np

from scrflow.pipeline.methods.findings import ProxyCurve, ProxyDriver, ProxySummary, ProxySurface
from scrflow.tasks.capital.loss import Point
from scrflow.tasks.drivers.space import Ranges
from scrflow.tasks.proxy.profiles import profile, swings
from scrflow.tasks.proxy.regression import Proxy

_CURVES, _CURVE_POINTS = 30, 21
_SURFACE_DRIVERS, _SURFACE_POINTS = 3, 15


def _curve(proxy: Proxy, base: Point, ranges: Ranges, name: str) -> ProxyCurve:
    axes, band = profile(proxy, base, ranges, name, points=_CURVE_POINTS)
    return ProxyCurve(
        driver=name, x=axes[name].tolist(), value=band.value.tolist(), low=band.low.tolist(), high=band.high.tolist()
    )


def _surface(proxy: Proxy, base: Point, ranges: Ranges, x: str, y: str) -> ProxySurface:
    axes, band = profile(proxy, base, ranges, x, y, points=_SURFACE_POINTS)
    return ProxySurface(drivers=[x, y], x=axes[x].tolist(), y=axes[y].tolist(), value=band.value.tolist())


def proxy_summary(
    proxy: Proxy,
    base: Point,
    ranges: Ranges,
    *,
    basis: str,
    design: str,
    scenarios: int,
    terms: int,
    at_limit: bool,
    pairs: list[list[str]] | None = None,
    shown: Ranges | None = None,
) -> ProxySummary:
    """With nothing of a forecast. Surfaces are over `pairs`, or else over the drivers that move the value most.

    They, the curves and the swings span the ranges `shown`, which are by default those of the fit.
    """
    shown = shown or ranges
    moved = swings(proxy, base, {name: ends for name, ends in shown.items() if ends[0] < ends[1]}, _CURVE_POINTS)
    strongest = sorted(moved, key=lambda name: -moved[name])
    drawn = itertools.combinations(strongest[:_SURFACE_DRIVERS], 2) if pairs is None else pairs
    return ProxySummary(
        basis=basis,
        design=design,
        scenarios=scenarios,
        terms=terms,
        degree=int(np.max(proxy.basis.degrees[:terms].sum(axis=1))),
        at_limit=at_limit,
        drivers=[
            ProxyDriver(name=name, base=base[name], low=low, high=high, swing=moved.get(name, 0.0))
            for name, (low, high) in ranges.items()
        ],
        curves=[_curve(proxy, base, shown, name) for name in strongest[:_CURVES]],
        surfaces=[_surface(proxy, base, shown, x, y) for x, y in drawn],
        fit=proxy.document(),
        forecast=None,
        outside=None,
        losses=None,
        scr_region=None,
    )
