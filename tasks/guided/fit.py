"""Fit: a proxy from samples whose sets share their noise. It need only be good, since fresh samples correct it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats, State, effective_count, joined_states, weighted_median
from scrflow.tasks.guided.samples import Valued
from scrflow.tasks.proxy.adaptive import select_quickly
from scrflow.tasks.proxy.basis import Basis, total_degree_basis
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.proxy.steps import find_steps
from scrflow.tasks.stage import Valuations
from scrflow.tasks.statistic import Moments

FAR_OUT = 4.0  # deviations: a normal residual gets there once in 16,000, so one that does is taken for an event
_MEDIAN_TO_DEVIATION = 1.4826  # for a normal's absolute values
MOST_TERMS = 120  # the proxy is evaluated on millions of scenarios, at a cost that grows with its terms
_MOST_COORDINATES = 32  # drivers that get terms of their own; the others act through the indices
_INDICES = 4  # of curvature
_MOST_SEARCHED = 128  # entries of the state that are searched for steps; each costs a sort
_FLAG_SHARE = 0.8  # an entry with one value this often is a flag, which only a step may fit


def usual_size(residuals: Floats, weights: Floats) -> float:
    """Their root mean square, without those that are far out."""
    size = math.inf
    for _ in range(4):
        size = math.sqrt(np.average(residuals**2, weights=weights * (np.abs(residuals) <= FAR_OUT * size) + 1e-300))
    return size


def _set_effects(residuals: Floats, set_size: int) -> Floats:
    """The noise that a set shares: its mean residual, shrunk as far as chance explains how those means vary."""
    sets = residuals.reshape(-1, set_size)
    deviations = sets - (medians := np.median(sets, axis=1, keepdims=True))
    usual = usual_size(deviations, np.ones_like(sets))
    means = (medians + deviations * (np.abs(deviations) <= FAR_OUT * usual)).mean(axis=1)
    share = max(1 - usual**2 / set_size / means.var(), 0.0) if means.var() else 0.0
    return np.asarray(share * (means - means.mean()) + means.mean()).repeat(set_size)


def own_residuals(sample: Valued, fitted: Floats, weights: Floats) -> Floats:
    """(batch, scenario): the values less the proxy's, and less the noise that their set shares."""
    if sample.set_size == 1:  # only their level is shared, which is measured where the `weights` lie
        level = weighted_median(sample.values.mean(axis=0) - fitted, weights)
        return np.asarray(sample.values - fitted - level)
    return np.array([residuals - _set_effects(residuals, sample.set_size) for residuals in sample.values - fitted])


def agreed(residuals: Floats) -> Floats:
    """Of (batch, scenario): the size that all batches show, with its sign. A rare payoff shows in only one."""
    return np.asarray(np.maximum(residuals.min(axis=0), 0) + np.minimum(residuals.max(axis=0), 0))


def set_deviations(residuals: Floats, set_size: int) -> Floats:
    """For each scenario, the usual size of its set's residuals. A set whose paths are extreme has large ones."""
    medians = np.median(np.abs(residuals).reshape(-1, set_size), axis=1) * (set_size > 1)
    return np.asarray(_MEDIAN_TO_DEVIATION * medians).repeat(set_size)


def stand_out(residuals: Floats, set_size: int, usual: float) -> NDArray[np.bool_]:
    """Which scenarios are far out in all batches (batch, scenario), by the `usual` size and by that of their set."""
    return np.abs(agreed(residuals)) > FAR_OUT * np.maximum(set_deviations(residuals.mean(axis=0), set_size), usual)


def _solved(design: Floats, values: Floats, weights: Floats) -> Floats:
    """Least squares from the normal equations, which is quick and exact enough for a control variate."""
    weighted = design * weights
    products = weighted @ design.T
    scale = np.sqrt(np.diag(products)) + 1e-150
    regular = products / scale / scale[:, None] + 1e-12 * np.eye(len(scale))
    return np.asarray(np.linalg.solve(regular, weighted @ values / scale) / scale)


def _coordinates(linear: Basis, state: State, values: Floats, weights: Floats) -> Basis:
    """Indices, which are sums of all drivers, and then the drivers that matter most.

    The first index is the linear fit. The others are the directions in which its residuals curve most: principal
    Hessian directions.
    """
    if len(linear.transform) < 3:
        return replace(linear, degrees=linear.degrees[:1])
    weights, x = weights / weights.sum(), linear.design(state)[1:]
    x, values = x - (x @ weights)[:, None], values - values @ weights
    variances, axes = np.linalg.eigh((x * weights) @ x.T)
    whitening = (axes / np.sqrt(np.maximum(variances, 1e-6))).T
    slopes = (white := whitening @ x) @ (weights * values)
    residuals = values - slopes @ white
    curvatures, directions = np.linalg.eigh((white * (weights * residuals)) @ white.T)
    strongest = np.argsort(-np.abs(curvatures))[: _INDICES if len(x) > _INDICES else 0]
    indices = np.vstack([slopes / (np.linalg.norm(slopes) or 1.0), directions.T[strongest]]) @ whitening
    relevance = (slopes @ whitening) ** 2 + ((curvatures[strongest, None] * indices[1:]) ** 2).sum(axis=0)
    own = np.eye(len(x))[np.sort(np.argsort(-relevance)[:_MOST_COORDINATES])]
    transform = np.vstack([indices, own]) @ linear.transform
    return replace(linear, transform=transform, degrees=np.zeros((1, len(transform)), np.int64))


def _likeness(entry: Floats, amounts: Floats) -> float:
    """In proportion to their correlation."""
    return float(abs((entry - entry.mean()) @ amounts) / (entry.std() or 1.0))


def _is_flag(entry: Floats) -> bool:
    return bool(np.mean(entry == np.median(entry[:101].astype(np.float64))) > _FLAG_SHARE)


def fit_proxy(
    samples: Sequence[Valued],
    emphasis: Sequence[Floats],
    drivers: Sequence[str],
    degree: int | None,
    start: Proxy | None = None,
    *,
    drivers_alone: bool = False,
) -> Proxy:
    """`emphasis` weighs each sample's scenarios, beside their precision. The last sample sets the proxy's level.

    The sets' shared noise and the proxy each need the other, so they are fitted in turn: a linear proxy, a short one
    with its steps, and then the whole. Scenarios that stay far out are events, and must not bend the polynomial.
    Steps may rest on any entry of the state, unless it is for the `drivers_alone`.
    """
    state = joined_states([sample.state for sample in samples], samples[0].state)
    ends = np.cumsum([len(sample.chances) for sample in samples])
    varying = [
        name
        for name in dict.fromkeys([*drivers, *([] if drivers_alone else state)])
        if (state[name] != state[name][0]).any()
    ]
    smooth = tuple(name for name in varying if name in drivers and not _is_flag(state[name])) or (drivers[0],)
    moments = Moments.of(np.array([state[name] for name in smooth], np.float64))
    count = max(int(effective_count(np.concatenate(emphasis))), 2)
    linear = total_degree_basis("hermite", smooth, moments, 1)

    is_far = np.abs(linear.design(state)).max(axis=0) > FAR_OUT

    def cleaned(fitted: Floats) -> tuple[Floats, Floats, Floats]:
        """The values without their sets' noise, their weights, and the same with none for the events."""
        parts, level = [], 0.0
        for sample, own, stress in zip(samples, np.split(fitted, ends[:-1]), emphasis, strict=True):
            level = float((sample.values - own - (residuals := own_residuals(sample, own, stress))).mean())
            usual = usual_size(residuals.mean(axis=0), stress) + 1e-9 * float(sample.values.std()) + 1e-100
            is_event = stand_out(residuals, sample.set_size, max(usual, float(own.std()) / FAR_OUT))
            parts.append([own + residuals.mean(axis=0), stress / usual / usual, is_event])
        values, weights, events = np.hstack(parts)
        weights, middle = weights / weights.max() + 1e-12, np.median(values)
        has_swung = is_far & (np.abs(values - middle) <= np.abs(fitted - middle))  # the polynomial is what is far out
        events *= ~has_swung
        return values + level, weights, weights * (1 - events)

    def polynomial(values: Floats, weights: Floats, most_terms: int, passes: int) -> Basis:
        if degree or not len(linear.transform):
            return total_degree_basis("hermite", smooth, moments, degree or 0)
        rows = Valuations(np.arange(len(values)), state, values[:, None, None], np.ones(1, np.int64))
        return select_quickly(rows, weights, count, _coordinates(linear, state, values, weights), most_terms, passes)

    fitted, stepped = np.zeros(ends[-1]), sum((step(state) for step in start.steps), 0.0) if start else 0.0
    if start:
        fitted = start.predict(state)
    else:
        design = linear.design(state)
        for _ in range(3):
            values, weights, smooth_weights = cleaned(fitted)
            fitted = _solved(design, values, smooth_weights if fitted.any() else weights) @ design
    values, weights, smooth_weights = cleaned(fitted)
    sums = [step.loadings for step in (start.steps if start else ()) if len(step.loadings) > 1]
    if np.count_nonzero(is_event := smooth_weights == 0) > len(linear.transform) > 1:
        # The direction in which the events lie from the other scenarios, as in Fisher's discriminant.
        slopes = (
            _solved(linear.design(state), (values - fitted) * is_event, np.ones(len(values)))[1:] @ linear.transform
        )
        sums.append(dict(zip(smooth, slopes.tolist(), strict=True)))
    design = polynomial(values - stepped, smooth_weights, MOST_TERMS // 3, 1).design(state)
    odd = np.where(is_event, values - fitted, 0.0)
    searched = sorted(varying or drivers, key=lambda name: -_likeness(state[name], odd))[:_MOST_SEARCHED]
    for _ in range(2):
        steps = find_steps(state, searched, sums, design, values, np.sqrt(weights))
        stepped = sum((step(state) for step in steps), np.zeros(len(values)))
        values, weights, smooth_weights = cleaned(_solved(design, values - stepped, smooth_weights) @ design + stepped)
        if not steps:
            break
    basis = polynomial(values - stepped, smooth_weights, MOST_TERMS, 3)
    design = np.vstack([basis.design(state), *(step(state) for step in steps)])
    values, weights, smooth_weights = cleaned(_solved(design, values, smooth_weights) @ design)
    bounds = float((values - stepped).min()), float((values - stepped).max())
    return Proxy(basis, _solved(design, values, smooth_weights), np.empty(0), len(basis.degrees), bounds, steps)
