"""Valuations from before a guided run: the user's fitting files, and the answers in a store of an earlier release."""

import math
from dataclasses import replace

import numpy as np

from scrflow.pipeline.methods.guided.designer import Designer
from scrflow.pipeline.methods.guided.figures import measurement_of
from scrflow.pipeline.methods.guided.simulations import Anchor, Found, Pooled
from scrflow.pipeline.methods.guided.stages import Generation, GuidedRound
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.rounds import Measurement
from scrflow.pipeline.methods.today import Reference
from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.blocks.sets import SetTotals
from scrflow.tasks.guided.design import Noise
from scrflow.tasks.guided.samples import Valued
from scrflow.tasks.outside.answers import Inheritance
from scrflow.tasks.sampling.samplers import Random
from scrflow.tasks.stage import WEIGHT, Valuations
from scrflow.tasks.statistic import Moments

_MOST_HELD = 2**16  # scenarios of the files; the coordinator holds the whole design matrix


def _unweighted(problem: Problem, state: State, values: Floats, paths: int) -> Valued:
    """A design over the drivers' ranges has most of its points in corners, so the far ones count for less."""
    scores, space = np.linspace(-8, 8, 321), problem.drivers.law or problem.drivers.requested
    random = [driver for driver in space.drivers if driver.distribution != "fixed"]
    squares = sum((np.interp(state[d.name], d.at_score(scores), scores) ** 2 for d in random), np.zeros(len(values)))
    chances = np.exp((squares.min() - squares) / 4) + 1e-100
    return Valued(state, values[None], chances / chances.sum(), 1, paths, np.zeros((1, len(values))))


def from_files(problem: Problem) -> list[Valued]:
    if (given := problem.valuer.held) is None:
        return []
    sample = given.fitting
    assert sample.values is not None
    rows = np.sort(np.argsort(Random(0, "fitting files").outer(1, range(len(sample)))[0])[:_MOST_HELD])
    state = {name: sample.state[name][rows] for name in problem.drivers.names}
    return [_unweighted(problem, state, sample.values[rows], 1)]


def from_answers(problem: Problem, inherited: Inheritance) -> list[Valued]:
    """The rows with one number of paths are alike in their noise, and so form a sample. The largest comes first."""
    rows, samples = inherited.rows, []
    for paths in np.unique(rows.paths).tolist():
        own = rows.paths == paths
        if np.ptp(inputs := rows.inputs[own], axis=0).any():
            state = dict(zip(problem.drivers.names, inputs.T, strict=True))
            samples.append(_unweighted(problem, state, inherited.values[own], paths))
    return sorted(samples, key=lambda sample: -len(sample.chances))


def _weighted(found: Valuations, paths: int) -> Valued:
    halves = np.array([found.mean(half) for half in np.split(np.arange(len(found.batch_sizes)), 2)])
    return Valued(found.state, halves, found.extras[WEIGHT] / len(found.scenarios), 1, paths, 0 * halves)


def measured_again(designer: Designer, inherited: Inheritance) -> Measurement[Found]:
    """A finished run, by today's estimator and with no new request.

    Its last two samples have importance weights. They serve as the tail sample and the suspects, and correct a proxy
    that is fitted to all other answers.
    """
    simulations, (of_tail, of_body), rows = designer.simulations, inherited.samples, inherited.rows
    problem = simulations.problem
    paths = 1 if simulations.allowance.limits.is_deterministic else int(of_tail.batch_sizes.sum())
    anchor, is_base = Anchor(problem.value0), (rows.inputs == list(problem.drivers.requested.base.values())).all(axis=1)
    if problem.value0 is None:
        at_base = inherited.values[None, is_base]
        anchor = Anchor(float(at_base.mean()), SetTotals(np.ones(at_base.size), at_base, Moments.of(at_base)))
    designer = replace(designer, held=[*from_answers(problem, inherited.without_samples()), *from_files(problem)])
    aim = designer.aim(-1, [], None, None, anchor.value0)
    suspicion = replace(aim.suspicion(1), noise=aim.scale)
    generation = Generation(-1, aim, Noise(aim.scale, 0.0), Reference({}, 0.0), paths, paths, 0.0, suspicion, 0.0)
    inclusions = np.repeat([0.0, 1e-12], [len(of_tail.scenarios), len(of_body.scenarios)])
    searched = math.log(0.05) / math.log1p(-min(inherited.missed_event_chance, 0.99))
    samples = [_weighted(of_tail, paths), _weighted(of_body, paths)]
    pooled = Pooled([], [], samples, inclusions, [(round(searched), 1.0)], searched)
    found = simulations.found(generation, pooled, anchor, inherited.paths)
    only = GuidedRound(
        spent=inherited.paths,
        generation=replace(generation, number=1),
        sets=len(of_tail.scenarios),
        screening=None,
        picks=None,
        today=int(rows.paths[is_base].sum()) if anchor.today else 0,
        reference=0,
        hand_offs=inherited.hand_offs,
        forecast=0.0,
    )
    return measurement_of(simulations, [only], found)


def samples_to_keep(problem: Problem, inherited: Inheritance, measurement: Measurement[Found]) -> list[Valued]:
    """Of a run that was `measured_again`: all that can be fitted, with its tail sample last."""
    earlier = from_answers(problem, inherited.without_samples())
    return [*earlier, *from_files(problem), measurement.for_planning.pooled.samples[0]]
