"""A proxy's values with jackknife intervals: at given points, along one driver, and over two."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.drivers.space import Ranges
from scrflow.tasks.estimate import jackknife_half_width
from scrflow.tasks.proxy.regression import Proxy

_CURVES_TOGETHER = 64


@dataclass(frozen=True)
class Band:
    """The 95% interval covers the fit's noise, given its terms. It covers neither misfit nor their choice."""

    value: Floats
    low: Floats
    high: Floats


def jackknife(proxy: Proxy, state: State) -> Band:
    """state {driver: (n,)} -> arrays (n,)"""
    value, half_width = proxy.predict(state), jackknife_half_width(proxy.predict(state, proxy.leave_outs))
    return Band(value, value - half_width, value + half_width)


def grid(base: Mapping[str, float], axes: Mapping[str, Floats]) -> dict[str, Floats]:
    """Every combination of the axes' values, the last axis fastest, with the other drivers at their base."""
    mesh = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    count = next(iter(mesh.values())).size
    return {name: mesh[name].ravel() if name in mesh else np.full(count, value) for name, value in base.items()}


def profile(
    proxy: Proxy, base: Mapping[str, float], ranges: Ranges, *along: str, points: int = 41
) -> tuple[dict[str, Floats], Band]:
    """A curve along one driver or a surface over two: the axes, and arrays with one dimension for each."""
    axes = {name: np.linspace(*ranges[name], points) for name in along}
    band, shape = jackknife(proxy, grid(base, axes)), (points,) * len(along)
    return axes, Band(band.value.reshape(shape), band.low.reshape(shape), band.high.reshape(shape))


def swings(proxy: Proxy, base: Mapping[str, float], ranges: Ranges, points: int) -> dict[str, float]:
    """How far the value moves along each driver's curve. Many go into one call, whose cost grows with the drivers."""
    names, found = list(ranges), dict[str, float]()
    for start in range(0, len(names), _CURVES_TOGETHER):
        some = names[start : start + _CURVES_TOGETHER]
        state = {name: np.full(len(some) * points, value, np.float64) for name, value in base.items()}
        for place, name in enumerate(some):
            state[name][place * points : (place + 1) * points] = np.linspace(*ranges[name], points)
        found |= zip(some, np.ptp(proxy.predict(state).reshape(-1, points), axis=1).tolist(), strict=True)
    return found
