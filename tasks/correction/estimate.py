"""A case's VaR and shortfall from its valued sample, by the estimator of method guided.

A proxy that was fitted for the total can be poor for a case, so the sample first refits it. Every figure comes with
its deviations by replicate, which give a sum or a difference of figures its own interval.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.capital.case import CaseLoss
from scrflow.tasks.capital.measures import Figure, weighted_sum
from scrflow.tasks.contract.model import Model
from scrflow.tasks.correction.world import REPLICATES
from scrflow.tasks.estimate import Estimate, jackknife_half_width, t95
from scrflow.tasks.guided.estimate import Corrections, Measured, local_scale, measure, nearness, usual_error
from scrflow.tasks.guided.fit import FAR_OUT, agreed, fit_proxy, usual_size
from scrflow.tasks.guided.samples import Valued
from scrflow.tasks.multilevel.exceedance import Exceedance, Grid
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.stage import EXTRA

_PROXY = f"{EXTRA}proxy_loss"
_SCENARIOS_PER_DRIVER = 16  # of a refit; with fewer, it has only the proxy's loss to go by
_WHOLE_FIT = 0.9  # a share above this is taken as 1, so that a fit which is exact stays so
_MOST_NOISE = 0.4  # in tail scales: up to there, what is left of the inner bias is a hundredth of a scale


def deviations(of_values: Floats | None = None, of_scenarios: Floats | None = None) -> Floats:
    """As a corrected `Figure` holds them in its `refits`: (..., 2 REPLICATES), from the valuations and then from the
    proxy's scenarios. The arguments are (..., replicate), and are each replicate's term in a sum.
    """
    shape = next((own.shape for own in (of_values, of_scenarios) if own is not None), (REPLICATES,))
    parts = [np.zeros(shape) if own is None else own for own in (of_values, of_scenarios)]
    factor = t95(REPLICATES - 1) / t95(2 * REPLICATES - 1) * math.sqrt(1 + 1.5 / REPLICATES)
    return np.concatenate([factor * (own - own.mean(axis=-1, keepdims=True)) for own in parts], axis=-1)


def half_widths(figure: Figure) -> tuple[float, float]:
    """The parts of a corrected figure's that more valuations would narrow, and that more scenarios would."""
    of_scenarios = float(jackknife_half_width(figure.refits * (np.arange(len(figure.refits)) >= REPLICATES)))
    low, high = figure.estimate.interval
    return math.sqrt(max(((high - low) / 2) ** 2 - of_scenarios**2, 0.0)), of_scenarios


@dataclass(frozen=True)
class CaseSample:
    """A case's valued scenarios.

    Attributes:
        numbers: Of the scenarios. Each is in the set of its number mod `sets`.
        drivers: Those that vary in the case.
        proxy: The proxy's loss.
        losses: (3, scenario): from all paths, and from each half.
        chances: The real-world chance that each stands for.
    """

    numbers: Integers
    sets: int
    drivers: State
    proxy: Floats
    losses: Floats
    chances: Floats


@dataclass(frozen=True)
class Refitted:
    """A case's proxy loss, plus a fit of its errors. Odd and even scenarios each have the fit from the others.

    A fit to noise would rank the scenarios worse than the proxy does. So the fits count only with the `share` that
    those other scenarios plainly bear out, beside the mean error `level`.
    """

    loss: CaseLoss
    names: tuple[str, ...]
    fits: Sequence[Proxy]
    share: float = 1.0
    level: float = 0.0

    @classmethod
    def of(cls, loss: CaseLoss, sample: CaseSample) -> "Refitted":
        is_few = 2 * _SCENARIOS_PER_DRIVER * len(sample.drivers) <= len(sample.numbers)
        names, fits = tuple(sample.drivers) if is_few else (), []
        for rows in (sample.numbers % 2 == 1, sample.numbers % 2 == 0):
            state = {name: sample.drivers[name][rows] for name in names} | {_PROXY: sample.proxy[rows]}
            errors = (sample.losses[1:] - sample.proxy)[:, rows]
            valued = Valued(state, errors, sample.chances[rows], 1, 1, 0 * errors)
            fits.append(fit_proxy([valued], [np.ones(errors.shape[1])], list(state), None))
        fitted = cls(loss, names, fits).given(sample.drivers, sample.proxy, sample.numbers) - sample.proxy
        errors = sample.losses[0] - sample.proxy
        x, y = fitted - fitted.mean(), errors - errors.mean()
        slope = float(x @ y / (x @ x + 1e-300))
        variance = (
            2 * np.sum(np.bincount(sample.numbers % REPLICATES, x * (y - slope * x)) ** 2) / (x @ x + 1e-150) ** 2
        )
        share = min(max(slope - variance / slope, 0.0), 1.0) if slope > 0 else 0.0
        share = 1.0 if share > _WHOLE_FIT else float(share)
        return cls(loss, names, fits, share, (1 - share) * float(errors.mean()))

    def given(self, drivers: State, proxy: Floats, numbers: Integers) -> Floats:
        found = proxy + self.level
        for parity, fit in enumerate(self.fits if self.share else ()):
            if len(rows := np.flatnonzero(numbers % 2 == parity)):
                own = {name: drivers[name][rows] for name in self.names} | {_PROXY: proxy[rows]}
                found[rows] += self.share * fit.predict(own)
        return found

    def __call__(self, model: Model, state: State, numbers: Integers) -> Floats:
        drivers = self.loss.drivers(model, state) if self.names else {}
        return self.given(drivers, self.loss(model, state)[0], numbers)


@dataclass(frozen=True)
class Corrected:
    """What a sample shows of its case.

    Attributes:
        rows: The sample as the estimator took it.
        controls: The refitted losses of all scenarios.
        noise_share: Of the variance that the valuations add, the share that more paths for a scenario would remove.
        unseen_terms: By replicate: what the share of the errors that `measured` did not see adds to the VaR.
    """

    var: Figure
    shortfall: Figure
    measured: Measured
    rows: Corrections
    controls: Floats
    noise_share: float
    unseen_terms: Floats


def _figure(found: Estimate, terms: tuple[Floats, Floats], unshared: float) -> Figure:
    """With the interval that was `found`. The part of it that is not `unshared` is spread as the terms are."""
    sides, spread = (found.value - found.low, found.high - found.value), deviations(*terms)
    own = float(jackknife_half_width(spread))
    unshared = min(unshared, *sides) if own else min(sides)
    sampled = Estimate(found.value, found.value - unshared, found.value + unshared, sides[0] - sides[1])
    return Figure(sampled, spread * math.sqrt(min(sides) ** 2 - unshared**2) / (own or 1.0))


@dataclass(frozen=True)
class _Errors:
    """Those of the refitted proxy, in a sample. `var` and `scale` are of that proxy's own tail."""

    sample: CaseSample
    controls: Floats
    var: float
    scale: float

    @cached_property
    def errors(self) -> Floats:
        return np.asarray(self.sample.losses - self.controls)

    @cached_property
    def width(self) -> float:
        """Of what counts as near the quantile. It holds at least a third of the sample."""
        return max(1.5 * self.scale, float(np.quantile(np.abs(self.controls - self.var), 1 / 3)))

    @cached_property
    def near(self) -> Floats:
        """Weights that sum to 1."""
        is_near = np.abs(self.controls - self.var) <= 3 * self.width
        weights = self.sample.chances * nearness(self.controls, self.var, self.width) * is_near + 1e-300
        return np.asarray(weights / weights.sum())

    def mean(self, values: Floats) -> tuple[float, float]:
        """Near the quantile, with its standard error."""
        mean = float(self.near @ values)
        return mean, float(np.linalg.norm(np.bincount(self.sample.numbers % REPLICATES, self.near * (values - mean))))

    @cached_property
    def noise(self) -> float:
        return math.sqrt(self.near @ (self.errors[1] - self.errors[2]) ** 2 / 4)

    @cached_property
    def is_event(self) -> Floats:
        return np.where(np.abs(agreed(self.errors[1:])) > FAR_OUT * usual_size(self.errors[0], self.near), 1.0, 0.0)

    @cached_property
    def shrinking(self) -> float:
        """Noise that is large beside the tail scale leaves a bias that no extrapolation removes.

        So the estimator sees only this share of each error. The rest moves the figures by its mean, which no noise
        can bias. An event is seen whole.
        """
        return min(_MOST_NOISE * self.scale / self.noise, 1.0) if self.noise else 1.0

    def unseen(self, weights: Floats, design: Floats) -> tuple[float, Floats]:
        """The constant in a regression of the rest of the errors, and each replicate's term in it."""
        rest = (1 - self.shrinking) * (1 - self.is_event) * self.errors[0]
        solver = np.linalg.pinv((design * weights) @ design.T, rcond=1e-6, hermitian=True) @ (design * weights)
        terms = solver[0] * (rest - (coefficients := solver @ rest) @ design)
        return float(coefficients[0]), np.bincount(self.sample.numbers % REPLICATES, terms, REPLICATES).astype(float)

    def at_var(self) -> tuple[float, Floats]:
        distances = np.clip((self.controls - self.var) / self.width, -3, 3)
        return self.unseen(self.near, np.array([np.ones(len(distances)), distances]))

    def beyond_var(self) -> tuple[float, Floats]:
        weights = self.sample.chances * (self.controls > self.var)
        return self.unseen(weights, np.ones((1, len(weights)))) if np.count_nonzero(weights) > 8 else self.at_var()

    def lost_spread(self) -> float:
        """How much higher the quantile may be for the misfit that was shrunk with the noise.

        The product of the halves' errors measures its variance. One that noise hides is taken to be within a scale.
        """
        centred = (self.errors[1:] - self.mean(self.errors[0])[0]) * (1 - self.is_event)
        variance, error = self.mean(centred[0] * centred[1])
        most = variance + error if variance > 2 * error else min(max(variance + error, 0.0), self.scale**2)
        most *= 1 - self.shrinking**2
        return min(most / (2 * self.scale + 1e-100), 2.6 * math.sqrt(most))

    def rows(self) -> Corrections:
        shares, sample = np.maximum(self.is_event, self.shrinking), self.sample
        losses = np.vstack([self.controls, self.controls + shares * self.errors])
        offset = usual_error(losses, sample.chances, self.var, self.scale)
        return Corrections(losses, sample.chances, sample.numbers % sample.sets, np.zeros(sample.sets), offset)


def corrected(level: float, sample: CaseSample, refitted: Refitted, controls: Floats) -> Corrected:
    """`controls` are the `refitted` losses of the first scenarios, from which the sample was picked, or of more."""
    own = refitted.given(sample.drivers, sample.proxy, sample.numbers)
    centre, body = np.quantile(controls, [level, 0.5]).tolist()
    span = float(max(np.ptp(controls), np.abs(sample.losses - centre).max()))
    grid = Grid.around(centre, abs(centre - body) / 8, span)
    bins = grid.binned(controls, np.ones(len(controls)), np.arange(len(controls)) % REPLICATES, REPLICATES)
    tails = grid.beyond(bins) * (REPLICATES / len(controls))
    scale = max(local_scale(Exceedance(grid.nodes, *tails.mean(axis=1)), level), 1e-3 * grid.scale)
    errors = _Errors(sample, own, centre, scale)
    measured = measure(level, grid, tails, rows := errors.rows(), scale)

    figures, lost, rests = [], errors.lost_spread(), (errors.at_var(), errors.beyond_var())
    for found, (of_sets, of_proxy), (rest, of_rest) in zip(
        (measured.var, measured.shortfall), measured.terms, rests, strict=True
    ):
        terms = of_sets.reshape(-1, REPLICATES).sum(axis=0), of_proxy / REPLICATES
        seen = _figure(found, terms, measured.errors["inner bias"]).with_noise(grid.scale / 250)  # two of its cells
        figures.append(weighted_sum([seen, Figure(Estimate(rest, rest, rest, -lost), deviations(of_rest))], [1, 1]))
    misfit, noise = (measured.errors[name] ** 2 for name in ("proxy misfit", "inner noise"))
    noise += measured.errors["inner bias"] ** 2 + lost**2 + 4 * float(rests[0][1] @ rests[0][1])
    return Corrected(figures[0], figures[1], measured, rows, controls, noise / (misfit + noise or 1.0), rests[0][1])
