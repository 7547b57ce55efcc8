"""Design: from a proxy and the samples so far, where the next samples go, and how noisy they will be."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats, Integers, effective_count, weighted_median
from scrflow.tasks.contract.model import Model
from scrflow.tasks.guided.estimate import local_scale, nearness
from scrflow.tasks.guided.fit import FAR_OUT, agreed, own_residuals, stand_out, usual_size
from scrflow.tasks.guided.mixture import Mixture, centres_of, shared_out
from scrflow.tasks.guided.samples import Control, Focus, Valued
from scrflow.tasks.guided.screening import Suspicion
from scrflow.tasks.multilevel.exceedance import Exceedance, Grid
from scrflow.tasks.stored import Stored, StoredFloats

_WIDE_SHARE = 0.1  # of a mixture, for what lies far out in a direction that nobody foresaw
_TAIL_SHARE = 0.75  # of the tail's mixture, at its centres; what is left of the real world bounds the weights by 7
_EVENT_SHARE = 0.3  # of the screening's mixture, at the events' centres; most of it must look everywhere alike
JUMP = 1.5  # times the distance from the median loss to the VaR: the event that takes most scenarios into the tail
_MOST_CENTRED = 1000  # scenarios whose normals place the centres
_RANKS = np.linspace(0, 1, 33)  # at which a focus is tabulated, from the tail's log chance to the whole's


@dataclass(frozen=True)
class Aim(Stored):
    """What a proxy says of the loss distribution, and where the samples that correct it should go.

    Attributes:
        var: The quantile, with the events that earlier samples met. Like all losses here, it is under `control`.
        scale: The distance near it over which the chance of a larger loss changes by a factor of e.
        ranks: Losses whose chances of being exceeded, in `chances`, rise evenly in the logarithm from the quantile's.
        mixture: Favours the tail.
        centre: The mean outer normals of the tail.
        screening: The mixture of a screening sample, which favours the events that are known.
        event_chance: Of those that the proxy lacks and that reach the tail.
        searched: The size of a plain sample that would rule out as much of an event as the pilot does.
        residual: The usual size in the real world of a value's residual after one path, less its set's shared noise.
    """

    control: Control
    var: float
    scale: float
    median: float
    ranks: StoredFloats
    chances: StoredFloats
    mixture: Mixture
    centre: StoredFloats
    screening: Mixture
    event_chance: float
    searched: float
    residual: float

    @property
    def has_events(self) -> bool:
        """Whether those that the proxy lacks are common enough to plan for."""
        return bool(self.event_chance > self.chances[0] / 20)

    @property
    def distance(self) -> float:
        """From the median loss to the VaR."""
        return max(self.var - self.median, self.scale)

    def suspicion(self, paths: int) -> Suspicion:
        """For a screening with so many paths."""
        return Suspicion(self.var, max(self.residual / math.sqrt(paths), self.scale / 3), JUMP * self.distance)

    def focus(self, misfit: float, body_share: float = 0.0) -> Focus:
        """The tail keeps its real-world shape. Below it, the sample thins out as 1 / (1 + (log rank / width)^2).

        `body_share` of the sample is spread evenly over the real world, if no screening sample looks there.
        """
        relative, width = self.chances / self.chances[0], 1.0 + min(misfit / self.scale, 1.0)
        priorities = 1 / relative / (1 + (np.log(relative) / width) ** 2)
        mass = self.chances[0] + np.trapezoid(priorities, self.chances)
        priorities += mass * body_share / (1 - body_share)
        losses, first = np.unique(self.ranks, return_index=True)
        return Focus(losses, priorities[first], mass / (1 - body_share))

    def assumed_noise(self, pilots: Sequence[Valued], *, is_deterministic: bool) -> "Noise":
        """Until a sample with two halves has measured it. Too much noise costs less to assume than too little."""
        seen = [float((own.values - self.control.proxy.predict(own.state)).std()) for own in pilots]
        return Noise(self.scale / 4, 0.0 if is_deterministic else max(2 * abs(self.var - self.median), *seen, 0.0))


def emphasis(model: Model, sample: Valued, before: Aim | None) -> Floats:
    """For a fit: little where a scenario is too unlikely to matter, and most near the quantile once that is known."""
    usual = np.minimum(10 * sample.chances / np.median(sample.chances), 1.0) ** 0.5
    if before is None:
        return np.asarray(usual)
    losses = before.control.losses(model, sample.state)
    return np.asarray(usual * (nearness(losses, before.ranks[0], 3 * before.scale) + 0.1))


def _losses(model: Model, control: Control, sample: Valued) -> tuple[Floats, Floats]:
    """The proxy's, and (batch, scenario) those that were found, without their sets' shared noise."""
    fitted = control.proxy.predict(sample.state)
    found = [control.losses(model, sample.state, fitted + own) for own in own_residuals(sample, fitted, sample.chances)]
    return control.losses(model, sample.state, fitted), np.array(found)


def _reach(expected: Floats, found: Floats, sample: Valued, usual: float, var: float) -> NDArray[np.bool_]:
    """Which scenarios jump past `var` in all batches of `found`."""
    crosses: NDArray[np.bool_] = (found.min(axis=0) > var) & (expected < var)
    return crosses & stand_out(found - expected, sample.set_size, usual)


def aim_of(
    model: Model,
    control: Control,
    level: float,
    scouted: tuple[Floats, Floats, Callable[[Integers], Floats]],
    pilot: Valued,
    latest: Valued,
) -> Aim:
    """`scouted` are the proxy's losses on a widened sample, with their chances and a way to their outer normals.

    The `pilot` covers the real world evenly, and the `latest` sample that does so measures the events.
    """
    (losses, chances, normals), tail = scouted, min(level, 1 - level)
    chances = chances / chances.sum()
    median = weighted_median(losses, chances)
    grid = Grid.around(median, usual_size(losses - median, chances), float(np.ptp(losses)))
    own = Exceedance(grid.nodes, *(tails := grid.tails(losses, chances)))
    var, scale = own.root(1 - level), max(local_scale(own, level), 1e-3 * grid.scale)

    expected, found = _losses(model, control, pilot)
    noise, distance = usual_size(found.mean(axis=0) - expected, pilot.chances), max(var - median, scale)
    least = distance / 2 / FAR_OUT  # a smaller jump is left to the tail sample
    met = pilot.chances[_reach(expected, found, pilot, max(noise, least), var)].sum()
    visible = ndtr((JUMP * distance - max(FAR_OUT * noise, distance)) / (noise + 1e-100))
    searched = 3 / (2 * met + 3 / (visible * effective_count(pilot.chances) + 1e-10))

    expected, found = _losses(model, control, latest)
    usual = max(noise * math.sqrt(pilot.paths / latest.paths), least)
    in_all, in_one = (
        _reach(expected, part, latest, usual, var) & (expected < var - scale) for part in (found, found[:1])
    )
    rows = np.flatnonzero(in_all & (in_all.sum() > in_one.sum() / 4))  # or else rare payoffs have coincided
    rows, of_events = rows if latest.normals else rows[:0], []
    if latest.normals and len(some := rows[:_MOST_CENTRED]) > 2:
        of_events = [
            c for c in centres_of(latest.normals(some), latest.chances[some], level) if math.hypot(*c.normals) > 1
        ]
    moved = grid.tails(found.mean(axis=0)[rows], latest.chances[rows]) - grid.tails(
        expected[rows], latest.chances[rows]
    )
    var = Exceedance(grid.nodes, *(tails + moved)).root(1 - level)

    # Events can take the quantile where the proxy has nothing, and the samples must stay where it has.
    beyond = max(float(np.interp(var, grid.nodes, own.chance)), tail / 4) if level >= 0.5 else 1 - level
    nearer = losses >= own.root(min(2 * beyond, 1.0)) if level >= 0.5 else losses <= own.root(1 - 2 * level)
    near = np.flatnonzero(nearer & (chances > 0))[:_MOST_CENTRED]
    z = normals(near := near if len(near) else np.argsort(-chances)[:1])
    return Aim(
        control=control,
        var=var,
        scale=scale,
        median=median,
        ranks=np.array([own.root(chance) for chance in beyond ** (1 - _RANKS)]),
        chances=beyond ** (1 - _RANKS),
        mixture=Mixture(_WIDE_SHARE, shared_out(centres_of(z, chances[near], level), _TAIL_SHARE)),
        centre=np.average(z, axis=1, weights=chances[near]),
        screening=Mixture(_WIDE_SHARE, shared_out(of_events, _EVENT_SHARE)),
        event_chance=float(latest.chances[rows].sum()),
        searched=float(searched),
        residual=noise * math.sqrt(pilot.paths),
    )


@dataclass(frozen=True)
class Noise(Stored):
    """The errors of a scenario's loss near the quantile. The misfit and the noises are standard deviations.

    Attributes:
        misfit: The proxy's error.
        alone: The noise of one path.
        paired: What is left of it, less `multiple` times the reference's noise on the same normals.
        shared: The part of that which the scenarios of a set still have in common.
        paths: Of the sample that measured them, whose Sobol points have had their gain up to there.
        by_value: How much a loss moves with its value, and `by_today` with today's.
    """

    misfit: float
    alone: float
    multiple: float = 0.0
    paired: float = 0.0
    shared: float = 0.0
    paths: int = 1
    by_value: float = 1.0
    by_today: float = 1.0

    def paired_like(self, earlier: "Noise") -> "Noise":
        """For a measurement that had no reference, from an earlier one that had."""
        ratio = self.alone / (earlier.alone or 1.0)
        return replace(self, multiple=earlier.multiple, paired=ratio * earlier.paired, shared=ratio * earlier.shared)


def loss_slopes(model: Model, aim: Aim, sample: Valued) -> tuple[float, float]:
    """By how much the losses near the quantile and beyond move with their values, and with today's."""
    control, state, step = aim.control, sample.state, aim.scale / 4
    fitted = control.proxy.predict(state)
    losses = control.losses(model, state, fitted)
    weights = sample.chances * (nearness(losses, aim.ranks[0], aim.scale) + 0.1) * (losses >= aim.ranks[0]) + 1e-300
    by_value = [control.losses(model, state, fitted + side) for side in (-step, step)]
    by_today = [replace(control, value0=control.value0 + side).losses(model, state, fitted) for side in (-step, step)]
    first, second = (float(np.average(high - low, weights=weights)) / (2 * step) for low, high in (by_value, by_today))
    return first, second


def noise_of(model: Model, aim: Aim, sample: Valued, multiple: float | None = None) -> Noise:
    """From a sample with two halves, whose gap shows the noise, and whose product the misfit.

    With no `multiple`, it finds the best.
    """
    control, fitted = aim.control, aim.control.proxy.predict(sample.state)
    weights = nearness(control.losses(model, sample.state), aim.ranks[0], 1.5 * aim.scale) * sample.chances + 1e-100
    slopes, weights = loss_slopes(model, aim, sample), weights / weights.sum()
    own, of_reference = ((halves[0] - halves[1]) / 2 for halves in (sample.values, sample.reference))
    if multiple is None:
        multiple = float(weights @ (own * of_reference) / (weights @ of_reference**2 + 1e-300))
    left = own - multiple * of_reference
    together, apart = (
        (np.bincount(sample.sets, terms) ** 2).sum() - terms @ terms for terms in (weights * left, weights)
    )
    residuals = sample.paired(multiple, 0.0) - fitted
    residuals -= residuals.mean(axis=0) @ weights
    usual = usual_size(residuals.mean(axis=0), weights)
    products = residuals[0] * residuals[1]
    is_event = np.abs(agreed(residuals)) > FAR_OUT * usual  # it can do no more than cross the quantile
    products[is_event] = np.minimum(products[is_event], aim.scale**2 / max(slopes[0] ** 2, 1e-12))
    # The sample was fitted, and so hides as much misfit as each term takes up, twice over.
    hidden = 2 * len(control.proxy.coefficients) * (weights @ weights) * usual**2
    misfit = math.sqrt(max(weights @ products, 0.0) + hidden)
    variances = [weights @ own**2, weights @ left**2, max(together, 0) / apart if apart > 1e-12 else 0.0]
    alone, paired, shared = (abs(slopes[0]) * np.sqrt(sample.paths * np.array(variances))).tolist()
    return Noise(abs(slopes[0]) * misfit, alone, multiple, paired, shared, sample.paths, *slopes)
