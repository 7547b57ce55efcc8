"""The amount of a reverse stress, and a proxy's own answer to it."""

import math
from functools import partial

import numpy as np

from scrflow.pipeline.methods.loss_model import Answerer, Cause, LossModel, Reversed
from scrflow.pipeline.methods.planning import Problem
from scrflow.tasks.arrays import Floats
from scrflow.tasks.capital.measures import Figure
from scrflow.tasks.correction.reverse.chance import LEAST_CHANCE, sampling_error, widened
from scrflow.tasks.correction.reverse.normals import FURTHEST, Normals, ProxyOfNormals, unbounded
from scrflow.tasks.correction.reverse.sampling import RayMixture, TailChance
from scrflow.tasks.correction.reverse.search import apart, nearest_points
from scrflow.tasks.errors import OutOfReach
from scrflow.tasks.proxy.extrapolation import Outside

KEY = "capital.reverse_stress"
GO_ON = "The store has lost nothing, and goes on with another amount, or without the key."
_NOTABLE_SHARE = 0.05  # of the chance
_NEAR = 2**10  # scenarios from which a share of the chance, or a mean near the amount, is taken


def amount_of(problem: Problem, proxy: LossModel) -> float:
    asked = problem.asked.reverse
    assert asked is not None
    if (amount := asked.amount or proxy.start.value0 - asked.risk_margin) <= 0:
        raise OutOfReach(f"{KEY}: own funds are {amount:.6g} today, so there are none to lose. Give an amount. {GO_ON}")
    return amount


def out_of_reach(problem: Problem, amount: float, largest: float, source: str) -> str:
    """`source` says how the largest loss was found."""
    is_held = problem.valuer.software and problem.drivers.requested.stated_ranges
    ranges = " The software is asked for nothing beyond a driver's `range`." if is_held else ""
    return (
        f"{KEY}: no scenario was found that loses {amount:,.6g}, out to {FURTHEST:g} deviations or a chance of "
        f"{LEAST_CHANCE:g}. The largest loss found, {source}, is {largest:,.6g}.{ranges} Give a smaller amount."
    )


def surface_of(problem: Problem, proxy: LossModel) -> ProxyOfNormals:
    dtypes = problem.probe.state or dict.fromkeys(proxy.base, "float64")
    return ProxyOfNormals(Normals(problem.model, dict(dtypes)), unbounded(proxy.loss))


def drivers_at(surface: ProxyOfNormals, proxy: LossModel, z: Floats) -> dict[str, float]:
    state = surface.normals.state(z[:, None])
    return {name: float(state[name][0]) for name in proxy.base}


def range_warnings(normals: Normals, z: Floats, chances: Floats) -> list[str]:
    """From scenarios that lose about the amount, or more."""
    if not normals.ranges or not len(chances):
        return []
    state = normals.drawn(z)
    shares = {name: chances @ (state[name] != state[name].clip(*ends)) for name, ends in normals.ranges.items()}
    if not (names := [name for name, share in shares.items() if share > _NOTABLE_SHARE * chances.sum()]):
        return []
    return [
        f"The reverse stress leaves the `range` of {', '.join(names)}, and scenarios are valued at the end of it. Its "
        "chance can then be too low, and the interval does not cover that. Widen the range, in a new store."
    ]


def _by_proxy(problem: Problem, proxy: LossModel) -> Reversed:
    """Its intervals cover sampling and the noise of the fit."""
    amount, surface, start = amount_of(problem, proxy), surface_of(problem, proxy), proxy.start
    normals, found = surface.normals, nearest_points(surface, surface.normals.dimension, amount)
    refusal = OutOfReach(f"{out_of_reach(problem, amount, found.largest, 'by the proxy alone')} {GO_ON}")
    if not found.is_reached:
        raise refusal
    rays = apart(found.directions, 0.95)
    aim = RayMixture.along(problem.seed, 0, found.directions[:, rays], found.distances[rays]).focused(surface, amount)
    chances, losses = aim.pool(surface)
    if (chance := float((tail := TailChance(chances, losses))(amount))) < LEAST_CHANCE:
        raise refusal

    def refitted(z: Floats) -> Floats:
        return surface.loss(problem.model, state := normals.state(z), state, refits=True)

    weights = chances * tail.nearness(losses, amount)
    places = np.searchsorted(np.cumsum(weights), (np.arange(_NEAR) + 0.5) / _NEAR * weights.sum())
    near = refitted(z := aim.normals(places)).mean(axis=1)
    is_todays = problem.asked.reverse is not None and problem.asked.reverse.amount is None
    if is_todays and start.own_funds is not None:  # today's value is then in the loss and in the amount alike
        near = near - start.own_funds
    error = math.hypot(Figure.of(near).estimate.half_width, 0.0 if is_todays else start.error)
    low, high = tail(np.array([amount + error, amount - error])).tolist()
    estimate = widened(chance, low, high, sampling_error(chances, np.where(losses > amount, 1.0, 0.0)))

    points, drivers = (found.directions * found.distances)[:, found.causes], partial(drivers_at, surface, proxy)
    causes = [
        Cause(drivers(point), float(np.linalg.norm(point)), Figure.of(own).with_noise(start.error).estimate)
        for point, own in zip(points.T, refitted(points).T, strict=True)
    ]
    warnings, state = range_warnings(normals, z, np.ones(_NEAR)), normals.state(points)
    if any(Outside.of(ranges, state).outside for ranges in proxy.ranges.values()):
        warnings.append("The reverse stress is outside the fitted range, where the proxy extrapolates.")
    return Reversed(amount, estimate, causes, warnings)


def reverse_stress(problem: Problem, answers: Answerer) -> Reversed:
    return answers.reversed or _by_proxy(problem, answers.proxy)
