"""A guide from fitting files that the user already has."""

from dataclasses import replace

import numpy as np

from scrflow.pipeline.methods.planning import Problem
from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.guided.design import Outlook
from scrflow.tasks.guided.evidence import Valued
from scrflow.tasks.guided.guide import Guide
from scrflow.tasks.guided.mixture import WIDENED
from scrflow.tasks.guided.polynomial import effective_count
from scrflow.tasks.sampling.samplers import Random
from scrflow.tasks.stage import WEIGHT, Valuations

_MOST_FITTED = 2**16  # scenarios; the coordinator holds the whole design matrix
_SPREADS = (2.0, 2.5, 3.0, 4.0, 6.0, 12.0)  # of the weights, in deviations: the least that keeps enough scenarios
_KEPT_SHARE = 0.4
_STAND_INS = 1024
_PRIOR_ERROR = 0.4  # in tail scales: the proxy's misfit, and the doubt about its quantile, until rows measure them
_SCORES = np.linspace(-8, 8, 321)


def _weights(problem: Problem, sample: Sample) -> Floats:
    """A design over the drivers' ranges has most of its points in corners that the real world never reaches."""
    space = problem.drivers.law
    assert space is not None
    random = [driver for driver in space.drivers if driver.distribution != "fixed"]
    squares = sum(np.interp(sample.state[d.name], d.at_score(_SCORES), _SCORES) ** 2 for d in random)
    choices = [np.exp(-(squares - np.min(squares)) / (2 * spread**2)) + 1e-6 for spread in _SPREADS]
    return np.asarray(next((w for w in choices if effective_count(w) >= _KEPT_SHARE * len(w)), choices[-1]))


def fitted_on(problem: Problem, sample: Sample) -> tuple[State, Floats, Floats]:
    """The drivers, the values of both halves of the paths, which files do not tell apart, and the weights."""
    assert sample.values is not None
    rows = np.sort(np.argsort(Random(0, "fitting files").outer(1, range(len(sample)))[0])[:_MOST_FITTED])
    state = {name: sample.state[name][rows] for name in problem.drivers.names}
    return state, np.tile(sample.values[rows], (2, 1)), _weights(problem, sample)[rows]


def unvalued_fit(problem: Problem, guide: Guide) -> Valued:
    """In place of a fit, since files say neither how likely their scenarios are nor how noisy: the guide itself."""
    model, rows = problem.model, range(_STAND_INS)
    z, weights = WIDENED.draw(Random(problem.seed, "stand-ins").outer(model.dimension("outer") + 1, rows))
    state = model.outer(z, rows)
    values = np.tile(guide(state)[:, None, None], (1, 2, 1))
    found = Valuations(np.arange(_STAND_INS), state, values, np.ones(2, np.int64), {WEIGHT: weights})
    return Valued(found, weights / _STAND_INS, 0, 1.0, lambda places: z[:, places])


def in_doubt(outlook: Outlook) -> Outlook:
    """Of an `unvalued_fit`, which shows no error at all."""
    error = _PRIOR_ERROR * outlook.known.tail_scale
    return replace(outlook, known=replace(outlook.known, misfit=error), doubt=error)


def as_fit(valued: Valued) -> Valued:
    """A generation's rows with their batches in two halves, as a fit has them."""
    rows, half = valued.valuations, len(valued.valuations.batch_sizes) // 2
    values = np.column_stack([rows.mean(slice(half)), rows.mean(slice(half, None))])[:, :, None]
    return replace(
        valued, valuations=replace(rows, values=values, batch_sizes=np.full(2, rows.batch_sizes[:half].sum()))
    )
