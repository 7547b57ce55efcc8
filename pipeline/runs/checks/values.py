"""Is the model finite far out, repeatable, and in agreement with what it states in closed form?"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from scrflow.pipeline.loading.recipe import build
from scrflow.pipeline.methods.planning import Problem, plan_stage
from scrflow.pipeline.runs.preparation import Prepared
from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.contract.probe import changed_answers, probe
from scrflow.tasks.errors import ModelError
from scrflow.tasks.guided.mixture import WIDENED
from scrflow.tasks.stage import Source

_GROWTH = 4
_PATIENCE = 6
_LONGEST_SECONDS = 3.0
_SECONDS = 0.4
_SCENARIOS, _PATHS, _CANDIDATES, _MOST_NUMBERS = 2**12, 8, 2**16, 2**21
_COMPARED_SCENARIOS, _FEWEST_PATHS, _MOST_PATHS = 8, 64, 2**19
STANDARD_ERRORS = 4.2  # ten comparisons of normal means then raise a false alarm 0.03% of the time
UNSEEN = 14  # an outcome that is due this often in a sample is absent from one in a million
ROUNDING = 1e-6
_ENOUGH = 1024  # scenarios or paths: they miss a fault as rare as the 99.5% tail less than once in a hundred
_ENOUGH_FAR = 256  # the furthest come first, so these need only point in many directions
_WIDEST_GAP = 0.1  # that a comparison may overlook and yet pass, as a share of the value or of a path's deviation


def paced(attempt: Callable[[int], object], most: int, allowance: float, enough: int = 1) -> int:
    """Attempts ever larger sizes, from 1, for about `allowance` seconds, and returns the last.

    It goes on for longer while the time grows more slowly than the size, as such calls are mostly overhead, or if
    a few seconds would reach the size that is `enough`.
    """
    size, spent, before, least = 1, 0.0, None, math.inf
    while True:
        started = time.perf_counter()
        attempt(size)
        seconds = time.perf_counter() - started
        spent, least = spent + seconds, min(least, seconds / size)
        is_flat = before is None or seconds < 2.5 * before
        expected = seconds + _GROWTH * max(seconds - (before or seconds), 0.0)
        is_late = spent + expected > allowance * (_PATIENCE if is_flat else 1)
        is_within_reach = size < enough and enough * least <= _LONGEST_SECONDS
        if size >= most or (is_late and not is_within_reach):
            return size
        size, before = min(size * _GROWTH, most), seconds


@dataclass(frozen=True)
class Finding:
    name: str
    status: Literal["passed", "skipped", "warning", "failed"]
    detail: str


def _simulation(problem: Problem, source: Source, stream: str) -> Simulation:
    """With independent normals, for plain standard errors. The job itself need not use this source."""
    if source not in problem.probe.policies:
        sources = {source, *problem.probe.policies}
        problem = replace(problem, probe=probe(problem.model, sources, problem.seed, thorough=False))
    stage = plan_stage(replace(problem, sampler="random"), f"check/{stream}", source, 1, keep_paths=False)
    return Simulation(problem.model, stage, problem.seed)


def _totals(simulation: Simulation, state: State, scenarios: int, paths: range) -> Floats:
    """(scenario, path), summed over policies."""
    totals = np.empty((scenarios, len(paths)))
    for rows, offset, values in simulation.tiles(state, np.arange(scenarios, dtype=np.int64), paths, len(paths)):
        totals[rows, offset : offset + values.shape[2]] = values.sum(axis=0)
    return totals


def _all_finite(name: str, tried: str, count: int, enough: int) -> Finding:
    if count < enough:
        return Finding(name, "skipped", f"tried only {tried}. None failed, but it takes {enough:,} to pass")
    return Finding(name, "passed", tried)


def _try_scenarios(name: str, problem: Problem, simulation: Simulation, z: Floats, enough: int) -> Finding:
    paths = range(1 if simulation.stage.source == "exact" else _PATHS)
    (value0,) = problem.probe.answers["value0"]

    def attempt(count: int) -> None:
        state = simulation.outer(z[:, :count].copy(), range(count))
        problem.model.loss(state, _totals(simulation, state, count, paths).mean(axis=1), value0, range(count))

    count = paced(attempt, z.shape[1], _SECONDS, enough)
    tried = f"{count:,} scenario{'s' if count > 1 else ''}, out to |z| = {np.abs(z[:, :count]).max():.1f}"
    return _all_finite(name, tried, count, enough)


def _scenarios(prepared: Prepared, source: Source) -> list[Finding]:
    problem, dimension = prepared.problem, prepared.problem.model.dimension("outer")
    simulation, most = _simulation(problem, source, "scenarios"), max(_MOST_NUMBERS // dimension, 1)
    ordinary = simulation.sampler.outer(dimension, range(min(_SCENARIOS, most)))
    found = [_try_scenarios("finite values", problem, simulation, ordinary, _ENOUGH)]

    # The furthest come first, so that a slow model meets them too.
    z, weights = WIDENED.draw(simulation.sampler.outer(dimension + 1, range(min(_CANDIDATES, most))))
    furthest = np.argsort(np.where(weights > 0, weights, np.inf))[:_SCENARIOS]
    try:
        return [*found, _try_scenarios("far scenarios", problem, simulation, z[:, furthest], _ENOUGH_FAR)]
    except ModelError as error:
        if (method := prepared.job._method).visits_far_scenarios:
            remedy = (
                f"Method {method.name} asks for scenarios this far out. Bound the state in "
                f"{problem.model.written_as('outer')}(), or use method mlmc."
            )
            return [*found, Finding("far scenarios", "failed", f"{error}\n{remedy}")]
        remedy = "This job is unlikely to go so far out, but method guided would."
        return [*found, Finding("far scenarios", "warning", f"{error}\n{remedy}")]


def finite(prepared: Prepared) -> list[Finding]:
    found = []
    for source in prepared.sources:
        if source in ("inner", "exact"):
            found += _scenarios(prepared, source)
        else:
            paths = _sample(_simulation(prepared.problem, source, "paths"), {}, 1, 2**14).size
            tried = f"{paths:,} paths of {prepared.problem.model.written_as(source)}()"
            found.append(_all_finite("paths from today", tried, paths, _ENOUGH))
    return found


def repeatable(prepared: Prepared) -> Finding:
    """The probe has tried one instance. Every worker builds its own."""
    problem = prepared.problem
    again = probe(build(prepared.recipe), prepared.sources, problem.seed, thorough=False)
    if parts := changed_answers(again.answers, problem.probe.answers):
        return Finding(
            "determinism",
            "failed",
            f"{problem.model.name} gives other results when it is built again, in {', '.join(parts)}. "
            "Take all randomness from z, or seed what the model draws as it is built.",
        )
    return Finding("determinism", "passed", "the same results when shuffled, among other neighbours and built again")


def _sample(simulation: Simulation, state: State, scenarios: int, most: int) -> Floats:
    """(scenario, path), with as many paths as there is time for."""
    parts: list[Floats] = []

    def attempt(paths: int) -> None:
        done = sum(part.shape[1] for part in parts)
        parts.append(_totals(simulation, state, scenarios, range(done, paths)))

    paced(attempt, most // scenarios, _SECONDS, _ENOUGH // scenarios)
    return np.hstack(parts)


def allowed_gaps(samples: Floats, largest: float) -> Floats:
    """How far the mean of each row of independent samples may lie from the truth. None exceeds `largest` in size.

    Standard errors alone cry wolf at a guarantee that seldom pays. The second term is that of an empirical
    Bernstein bound: it allows for large payments that the sample has too few of.
    """
    paths = samples.shape[1]
    errors = samples.std(axis=1, ddof=1) / math.sqrt(paths)
    return np.asarray(STANDARD_ERRORS * errors + (UNSEEN / paths + ROUNDING) * largest)


def compare(name: str, claim: str, source: str, stated: Floats, samples: Floats, places: list[str]) -> Finding:
    """stated (case,) against samples (case, path): one by one, and on average."""
    paths, largest = samples.shape[1], float(np.abs(samples).max())
    if paths < _FEWEST_PATHS:
        return Finding(name, "skipped", f"{source} is too slow: there was time for only {samples.size:,} paths")
    if largest == 0 and stated.any():
        detail = f"all {samples.size:,} paths of {source} gave 0, and {claim} gives up to {np.abs(stated).max():.6g}"
        return Finding(name, "warning", detail)
    gaps = samples - stated[:, None]
    pooled = gaps.reshape(1, -1)
    gap = np.append(gaps.mean(axis=1), pooled.mean())
    allowed = np.append(allowed_gaps(gaps, largest), allowed_gaps(pooled, largest))
    errors = np.append(gaps.std(axis=1, ddof=1) / math.sqrt(paths), pooled.std(ddof=1) / math.sqrt(pooled.size))
    agrees = bool((np.abs(gap) <= allowed).all())
    i = len(stated) if agrees else int(np.argmax(np.abs(gap) / allowed))
    value, place = np.append(stated, stated.mean())[i], places[min(i, len(places) - 1)]
    detail = (
        f"{claim} gives {value:.6g} and {source} {value + gap[i]:.6g} (standard error {errors[i]:.2g}){place}. "
        + (f"A gap of {allowed[i]:.2g} would show" if agrees else f"Noise explains a gap of at most {allowed[i]:.2g}.")
    )
    if agrees and allowed[i] > _WIDEST_GAP * max(float(np.abs(stated).max()), float(pooled.std())):
        return Finding(name, "skipped", f"{samples.size:,} paths are too few to pass: {detail}")
    remedy = "\nOne of the two is wrong, or the paths' time steps are too coarse."
    return Finding(name, "passed", detail) if agrees else Finding(name, "failed", detail + remedy)


def closed_form(problem: Problem) -> Finding:
    if not (problem.probe.state and problem.model.has("exact") and problem.model.has("inner")):
        return Finding("closed form", "skipped", "it takes both exact() and inner(), and a method that finds an SCR")
    simulation, rows = _simulation(problem, "inner", "closed form"), range(_COMPARED_SCENARIOS)
    state = simulation.real_world(rows)
    places = [" at " + ", ".join(f"{k} = {v[row]:.6g}" for k, v in list(state.items())[:4]) for row in rows]
    stated, samples = problem.model.exact(state, rows).sum(axis=0), _sample(simulation, state, len(rows), _MOST_PATHS)
    return compare("closed form", "exact()", "inner()", stated, samples, [*places, f" over {len(rows)} scenarios"])


def value_today(problem: Problem) -> Finding:
    if problem.value0 is None or not problem.model.has("today"):
        return Finding("today's value", "skipped", "it takes both value0 and today()")
    samples = _sample(_simulation(problem, "today", "today"), {}, 1, _MOST_PATHS)
    source = f"{problem.model.written_as('today')}()"
    return compare("today's value", "value0", source, np.array([problem.value0]), samples, [""])
