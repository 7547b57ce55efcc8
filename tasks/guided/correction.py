"""The guided estimates and their intervals.

`all` and `half` are the losses from all of a scenario's paths and from half of them. Twice a figure from `all`,
less that from `half`, has no inner bias in 1 / paths. While the noise is small that is done to the chance of a loss.
Large noise swells the chance far faster than in proportion, and the same step would overshoot to too low an SCR.
It is then done to the VaR itself, which noise swells ever more slowly, so what is left errs on the high side.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.guided.curves import Curves, fall_through, local_scale
from scrflow.tasks.guided.rows import ALL, BATCHES, GUIDE, HALF, QUARTER
from scrflow.tasks.guided.spread import Spread, of_replicates
from scrflow.tasks.multilevel.exceedance import Exceedance

_SMOOTHING, _MOST_SMOOTHING = 0.3, 0.6  # the step's width in tail scales: with up to 1,000 rows, and under any noise
_FEWEST_UNDER_STEP = 50  # rows; with fewer, the answers of two widths cannot be compared
_PLAINLY = 3.5  # standard errors, so that chance narrows the step in one run of 2,000
_PLAINLY_ROUGH, _HARMLESS_BIAS = 2.5, 0.3  # standard errors: of a guide's roughness, and of the estimate
_MOST_HALVINGS = 4  # of the step's width, after which it is as good as sharp
_LARGE_NOISE = 0.45  # in tail scales; extrapolating the chance would leave the VaR low by a hundredth of one
_ATOM_SCALE = 12  # times the noise: the largest local scale that a blurred atom shows
_SLOW_BIAS = 1.5  # if the bias falls only as 1 / sqrt(paths), this many times what was removed is left
_LEAST_STRETCH = 0.1  # of the tail's chance, over which the slope of the curve can be told
_LEAST_CHANCE = 0.02  # of the tail's: no interval reaches further, since no sample can tell what lies there
FEWEST_EVENTS = 4  # a variance that rests on fewer scenarios is not known at all
_CLIFF = 0.1  # of the tail's chance: a row with so large a term can span the step over which a scale is taken

_CORRECTED = 2 * ALL - HALF
_NEXT_ORDER = (3 * HALF - 2 * ALL - QUARTER) / 3  # what the correction leaves: the bias in 1 / paths^2


@dataclass(frozen=True)
class _Figures:
    var: Estimate
    shortfall: Estimate
    parts: tuple[Spread, Spread, Spread]
    """Of the VaR, on any scale: from the guide's scenarios, the aimed rows and the survey."""
    events: float
    is_biased: bool


@dataclass(frozen=True)
class Measured:
    """What a generation found. Losses are under its own value today."""

    var: Estimate
    shortfall: Estimate
    curve: Exceedance
    tail_scale: float
    errors: tuple[float, ...]
    """The shares of the VaR's half-width, which add in squares: the guide's scenarios, aimed rows and the survey."""
    events: float
    """How many scenarios the VaR's variance rests on, in effect."""
    is_biased: bool
    """Whether what is left of the inner bias exceeds the sampling error."""
    is_swamped: bool
    """Whether the inner noise is too large for its bias to be removed."""
    misfit: float
    noise: float
    """Standard deviations near the quantile: of the guide's error, and of a scenario's inner noise."""
    levels: list[tuple[float, float]]
    """The mean and variance of the terms: the guide's, those to half and to all of the paths, and the survey's."""

    def rise(self, level: float, chance: float) -> float:
        """How far an event of this chance, with a loss beyond the VaR, would raise it.

        Over a stretch that holds too few scenarios to tell, the curve is taken as straight.
        """
        stretch = max(chance, _LEAST_STRETCH * min(level, 1 - level))
        rise = self.curve.root(_allowed(level, stretch)) - self.curve.root(1 - level)
        return max(rise, 0.0) * chance / stretch


def smoothing_width(tail_scale: float, noise: float, rows: int) -> float:
    """It narrows as the rows grow, so its bias stays below their error. A step sharper than the noise adds variance."""
    narrow = tail_scale * min(_SMOOTHING * (rows / 1000) ** (-1 / 7), _SMOOTHING)
    return min(max(narrow, noise), _MOST_SMOOTHING * tail_scale)


def _error(curves: Curves, terms: Floats) -> float:
    return math.sqrt(sum(Spread.of(terms[kind]).variance for kind in curves.rows.kinds))


def _beyond_noise(mean: float, error: float) -> float:
    """Shrunk to nothing if noise alone could have given it."""
    return mean * (1 - (error / mean) ** 2) if abs(mean) > error else 0.0


def _bias_left(curves: Curves, x: float, width: float, *, is_excess: bool = False) -> float:
    terms = curves.terms(x, width, _NEXT_ORDER + GUIDE, is_excess=is_excess)
    return _beyond_noise(float(terms.sum()), _error(curves, terms))


def _safe_width(curves: Curves, start: float, width: float) -> float:
    """Narrow the step while a narrower one gives a plainly different answer, as near an atom of the loss."""
    for _ in range(6):
        x = curves.root(1 - curves.level, start, width, _CORRECTED)
        difference = curves.terms(x, width, _CORRECTED) - curves.terms(x, width / 4, _CORRECTED)
        near = np.count_nonzero(np.abs(curves.rows.losses[1] - x) < width)
        if near < _FEWEST_UNDER_STEP or abs(difference.sum()) <= _PLAINLY * _error(curves, difference):
            return width
        width /= 4
    return 0.0


def _unbiased_width(curves: Curves, x: float, width: float) -> float:
    """Narrow the step while the guide is rough at its scale.

    A guide's steps can cut up a smooth value, and leave gaps and heaps in its losses that the true ones lack. The
    smoothing then adds a bias as large as that roughness, which the rows are too noisy to show.
    """
    for _ in range(_MOST_HALVINGS if width and curves.rows.sampling.steering.guide.steps else 0):
        x = curves.root(1 - curves.level, x, width, _CORRECTED)
        rough, spread = curves.roughness(x, width), curves.spread(x, width, curves.terms(x, width, _CORRECTED))
        if rough.mean() ** 2 <= max(
            _PLAINLY_ROUGH**2 * of_replicates(rough).variance, _HARMLESS_BIAS**2 * spread.variance
        ):
            break
        width /= 2
    return width


def _errors_near(curves: Curves, x: float, scale: float) -> tuple[float, float]:
    """The deviations of the guide's error and of the inner noise."""
    losses = (curves.rows.losses - x) / scale
    near = curves.rows.chances * sum(1 / (1 + np.minimum(np.abs(losses[i]), 1e30) ** 2) ** 2 for i in (0, 1)) + 1e-300
    noise = float(np.average(losses[-BATCHES:].var(axis=0, ddof=1), weights=near)) / BATCHES
    misfit = float(np.average((losses[1] - losses[0]) ** 2, weights=near)) - noise
    return scale * math.sqrt(max(misfit, 0.0)), scale * math.sqrt(noise)


def _noise_reach(curves: Curves, x: float) -> float:
    """Twice the noise that is exceeded, among the rows it could carry across x, by a quarter of the tail's mass."""
    losses, tail = curves.rows.losses, min(curves.level, 1 - curves.level)
    noise = losses[-BATCHES:].std(axis=0, ddof=1) / math.sqrt(BATCHES)
    noise *= np.abs(losses[1] - x) < 4 * noise
    order = np.argsort(-noise, kind="stable")
    place = int(np.searchsorted(np.cumsum(curves.rows.chances[order]), tail / 4))
    return 2 * float(noise[order[min(place, len(noise) - 1)]])


def _has_blurred_atom(curves: Curves, noisy: Exceedance, noise: float) -> bool:
    """Whether the quantile lies on an atom of the loss that only the noise spreads. No extrapolation undoes that."""
    level, x = curves.level, noisy.root(1 - curves.level)
    of_guide, local = curves.sharp(GUIDE).atom(level), local_scale(noisy, level)
    is_foreseen = of_guide is not None and abs(of_guide[0] - x) < 4 * noise
    return local < _ATOM_SCALE * noise and (is_foreseen or 4 * local < noisy.tail_scale(level))


def _allowed(level: float, error: float) -> float:
    """The estimated chance at which the true one, larger by `error`, would be 1 - level."""
    least = _LEAST_CHANCE * min(level, 1 - level)
    return min(max(1 - level - error, least), 1 - least)


def _by_chance(curves: Curves, curve: Exceedance, width: float) -> _Figures:
    """The VaR's interval holds each threshold at which a chance of 1 - level lies within the limits found there."""
    level, tail = curves.level, 1 - curves.level
    x = curves.root(tail, curve.root(tail), width, _CORRECTED) if width else curve.root(tail)
    terms, bias = curves.terms(x, width, _CORRECTED), _bias_left(curves, x, width)
    spread = curves.spread(x, width, terms)

    def end(side: int) -> float:
        def gap(at: float) -> float:
            own = curves.terms(at, width, _CORRECTED)
            error = side * curves.spread(at, width, own).limits()[side > 0] - bias
            return float(curves.guide_at(at).mean() + own.sum()) - _allowed(level, error)

        if not width:
            return curve.root(_allowed(level, side * spread.limits()[side > 0] - bias))
        return fall_through(gap, x, width * max(2 * spread.half_width / min(level, tail), 1e-6))

    ends = [x, end(-1), end(1), *(curve.atom(level) or ())]
    var = Estimate(x, min(ends), max(ends))
    start, unit = max(x, *(curve.atom(level) or [x])), curves.grid.scale / tail  # an atom's own mass is no excess
    excess_terms = curves.terms(start, width, _CORRECTED, is_excess=True)
    below, above = curves.spread(start, width, excess_terms, is_excess=True).limits()
    value = start + max(curves.excess(start, width, _CORRECTED), 0.0) / tail
    unbiased, cell = value - unit * _bias_left(curves, start, width, is_excess=True), np.ptp(curve.atom(level) or [0])
    low, high = unbiased - unit * below - float(cell), unbiased + unit * above + float(cell)
    shortfall = Estimate(value, min(low, value), max(high, value, var.high))
    parts = curves.spreads(curves.guide_at(x), terms)
    return _Figures(var, shortfall, parts, spread.events, abs(bias) > spread.half_width)


def _by_quantile(curves: Curves, noise: float, *, is_swamped: bool) -> _Figures:
    """The figures from all, half and a quarter of the paths, each with its errors to first order, then extrapolated."""
    level, tail, unit = curves.level, 1 - curves.level, curves.grid.scale
    values, terms, guides, spreads = [], [], [], []
    for signs in (ALL, HALF, QUARTER):
        sharp = curves.sharp(signs)
        x, scale = sharp.root(tail), sharp.tail_scale(level) or 1e-9 * unit
        width = smoothing_width(scale, noise, curves.rows.sampling.counts[0])
        x = curves.root(tail, x, width, signs)
        slopes = np.array([scale / min(level, tail), unit / tail])[:, None] / unit
        own = [curves.terms(x, width, signs, is_excess=is_excess) for is_excess in (False, True)]
        values.append([x, x + curves.excess(x, width, signs) / tail])
        terms.append(slopes * own)
        guides.append(slopes * [curves.guide_at(x), curves.guide_at(x, is_excess=True)])
        spreads.append([curves.spread(x, width, own[i], is_excess=bool(i)).times(slopes[i, 0]) for i in (0, 1)])

    found, first, second = [], np.array([2.0, -1.0, 0.0]), np.array([-2.0, 3.0, -1.0]) / 3
    for i, figures in enumerate(np.array(values).T):
        own_terms, own_guides = np.array(terms)[:, i], np.array(guides)[:, i]
        parts = curves.spreads(first @ own_guides, first @ own_terms)
        spread = (parts[0] + parts[1] + parts[2]).at_least(spreads[0][i])
        # Noise gives large terms of both signs, so a lean to one side may be luck, and must not shorten the other.
        value, (below, above) = float(first @ figures), (max(side, spread.half_width) for side in spread.limits())
        bias = _beyond_noise(float(second @ figures), unit * _error(curves, second @ own_terms))
        if is_swamped:
            bias = max(bias, _SLOW_BIAS * abs(figures[0] - value))
        estimate = Estimate(value, value - unit * below - max(bias, 0.0), value + unit * above - min(bias, 0.0))
        found.append((estimate, parts, spread.events, abs(bias) > unit * spread.half_width))
    (var, parts, events, is_biased), (shortfall, *_) = found
    shortfall = Estimate(max(shortfall.value, var.value), shortfall.low, max(shortfall.high, var.high))
    return _Figures(var, shortfall, parts, events, is_biased)


def _levels(curves: Curves, x: float, width: float) -> list[tuple[float, float]]:
    (aimed, survey), guide = curves.rows.kinds, curves.guide_at(x)
    half, whole = curves.terms(x, width, HALF), curves.terms(x, width, _CORRECTED)
    parts = [half[aimed], (whole - half)[aimed], whole[survey]]
    of_rows = [(float(part.sum()), float(part.var(ddof=1)) * len(part) ** 2) for part in parts]
    return [(float(guide.mean()), float(guide.var(ddof=1))), *of_rows]


def _measured(curves: Curves, widest: float) -> Measured:
    level, rows, noisy = curves.level, curves.rows, curves.sharp(ALL)
    x, scale = noisy.root(1 - level), noisy.tail_scale(level)
    misfit, noise = _errors_near(curves, x, scale or curves.grid.scale)
    is_noisy = noise > max(_LARGE_NOISE * min(scale, widest), 1e-9 * abs(x))
    is_swamped = is_noisy and noise > min(scale, widest)
    curve, width, is_abrupt = noisy, _MOST_SMOOTHING * scale, _has_blurred_atom(curves, noisy, noise)
    if is_noisy:
        figures = _by_quantile(curves, noise, is_swamped=is_swamped)
    else:
        curve = curves.sharp(_CORRECTED)
        x = curve.root(1 - level)
        nearest = np.argsort(np.abs(rows.losses - x).min(axis=0), kind="stable")[:5]
        curve = replace(curve, grain=2 * float(rows.chances[nearest].max()))
        usual = smoothing_width(local_scale(curve, level), noise, rows.sampling.counts[0])
        width = _safe_width(curves, x, usual) if not curve.atom(level) and usual > 0 else 0.0
        is_abrupt = is_abrupt or width < usual or not width
        width = _unbiased_width(curves, x, width)
        figures = _by_chance(curves, curve, width)
    blur = noise if is_swamped else 0.0
    if is_abrupt:
        blur = max(3 * noise, _noise_reach(curves, figures.var.value))
    whole = math.sqrt(sum(part.variance for part in figures.parts)) or 1.0
    return Measured(
        var=figures.var.with_noise(blur),
        shortfall=figures.shortfall.with_noise(blur),
        curve=curve,
        tail_scale=scale,
        errors=tuple(figures.var.half_width * math.sqrt(part.variance) / whole for part in figures.parts),
        events=figures.events,
        is_biased=figures.is_biased,
        is_swamped=is_swamped,
        misfit=misfit,
        noise=noise,
        levels=_levels(curves, figures.var.value, width),
    )


def _deciding_row(curves: Curves, var: Estimate) -> int | None:
    """The row, if there is one, whose term is a cliff that carries the variance at the VaR or beside its interval."""
    beside, tail = curves.grid.scale / 100, min(curves.level, 1 - curves.level)  # a few cells of the grid
    thresholds = (var.low - beside, var.value, var.high + beside)
    squares = np.array([curves.terms(x, 0.0, _CORRECTED) for x in thresholds]) ** 2
    squares[FEWEST_EVENTS * squares <= squares.sum(axis=1, keepdims=True)] = 0.0
    return int(np.argmax(squares.max(axis=0))) if squares.max() > (_CLIFF * tail) ** 2 else None


def _spanning(estimates: list[Estimate]) -> Estimate:
    """The first, in an interval that holds those of all."""
    return Estimate(estimates[0].value, min(own.low for own in estimates), max(own.high for own in estimates))


def measure(curves: Curves, widest: float) -> Measured:
    """`widest` is the most that the tail scale can be, unless noise or a gap in the losses swells it.

    One survey row can stand for more than the whole tail's chance. The curve then falls off a cliff at that row's loss,
    the VaR lands there, and the scale and the interval shrink to nothing as at an atom. A true atom is still there
    without the row, so all is measured again without it. The row may be a true rare loss, and stays in the estimate.
    """
    found = [whole := _measured(curves, widest)]
    while len(found) < FEWEST_EVENTS and (row := _deciding_row(curves, found[-1].var)) is not None:
        curves = replace(curves, rows=replace(curves.rows, left_out=(*curves.rows.left_out, row)))
        found.append(_measured(curves, widest))
    if len(found) == 1:
        return whole
    var = _spanning([own.var for own in found])
    widening = var.half_width / (whole.var.half_width or 1.0)
    return replace(
        max(found, key=lambda own: local_scale(own.curve, curves.level)),
        var=var,
        shortfall=_spanning([own.shortfall for own in found]),
        errors=tuple(widening * error for error in whole.errors),
        events=min(own.events for own in found),
        levels=whole.levels,
    )
