"""The fitting stage, and the regression on it."""

from dataclasses import dataclass

import numpy as np

from scrflow.pipeline.methods.forecast import plan_rows
from scrflow.pipeline.methods.method import Engine, reducer
from scrflow.pipeline.methods.planning import Problem, plan_stage
from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks.proxy import DESIGN_STREAM, design_points
from scrflow.tasks.contract.given import GivenValuations
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.adaptive import SCENARIOS_PER_TERM, Selection, select_terms
from scrflow.tasks.proxy.basis import Basis, total_degree_basis
from scrflow.tasks.proxy.optimal import DriverLaw, optimal_basis
from scrflow.tasks.proxy.regression import Factors, Proxy
from scrflow.tasks.proxy.weighting import ReplicateFactors, WeightedFactors, Weights, equal_weights
from scrflow.tasks.stage import MAIN_STREAM, PATH_WEIGHT, Stage
from scrflow.tasks.statistic import StateMoments

DEGREE_LIMIT = 20
_SPARE_TERMS = 30


@dataclass(frozen=True)
class Fit:
    stage: Stage
    proxy: Proxy
    ranges: dict[str, tuple[float, float]]
    """Where the proxy was fitted."""
    terms: int
    """Any after these have a coefficient of 0, and only widen the intervals."""
    at_limit: bool = False
    """Whether an adaptive selection ended for want of room."""

    @property
    def drivers(self) -> tuple[str, ...]:
        return self.proxy.basis.drivers


def plan_given(problem: Problem, given: GivenValuations) -> Stage:
    return plan_rows(problem, "lsmc", "given", len(given.fitting), drawn=False)


def plan_simulated(
    problem: Problem, outer: int, inner: int, batches: int | None, *, space_filling: bool, fixed: bool
) -> Stage:
    """For a `fixed` basis, Sobol inner paths are widened. The adaptive fit and the fits by policy take no weights."""
    is_plain = fixed and not (space_filling or problem.keep_paths or problem.lines or problem.model.has("policy_loss"))
    extras = {PATH_WEIGHT: "float64"} if is_plain and problem.sampler == "sobol" else None
    kind, stream = ("space-filling", DESIGN_STREAM) if space_filling else ("real-world", MAIN_STREAM)
    stage = plan_stage(
        problem,
        "lsmc",
        "inner",
        outer,
        inner,
        stream=stream,
        batches=batches,
        usual_batches=1,
        extras=extras,
        by_line=True,
        kind=kind,
    )
    if space_filling:
        ranges, drivers = problem.drivers.ranges, problem.drivers.fitted(stage)
        if set(ranges) != set(drivers) or not set(ranges) <= set(stage.state):
            raise InputError(
                f"{problem.model.name}.driver_ranges names {', '.join(ranges)}. It must name the drivers, each of "
                f"which {problem.model.written_as('outer')}() returns: {', '.join(problem.drivers.names)}."
            )
        problem.drivers.whole_state(design_points(ranges, "random", problem.seed, 0, range(13)), stage.state)
    return stage


def optimal(problem: Problem, drivers: tuple[str, ...], terms: int) -> Basis:
    model, count = problem.model, len(drivers)
    if not model.has("driver_law"):
        raise InputError(
            f'method.basis: "optimal" needs the joint normal law of the drivers from a method `driver_law`, '
            f'and {model.name} has none. Add one, or use "hermite".'
        )
    try:
        with model.host.turn():
            law = DriverLaw(*(np.asarray(part, dtype=np.float64) for part in model.implementation.driver_law()))
        if [part.shape for part in law] != [(count,), *[(count, count)] * 3]:
            raise ValueError(f"expected a mean and three covariance matrices for {count} drivers")
        basis = optimal_basis(drivers, law, terms)
    except Exception as error:
        raise InputError(f"{model.name}.driver_law() failed with {model.describe(error)}") from error
    if basis.degrees.max(initial=0) > DEGREE_LIMIT:
        raise InputError(f"method.terms: {terms} terms reach past degree {DEGREE_LIMIT}. Use fewer.")
    return basis


def _factors(engine: Engine, stage: Stage, basis: Basis, weights: Weights | None = None) -> list[Floats]:
    factors = Factors(basis) if weights is None else ReplicateFactors(basis, weights)
    if stage.kind == "given":  # a file may hold one Sobol sequence, whose every 16th point lies in one slab
        factors = WeightedFactors(basis, weights or equal_weights)
    return engine.reduce(stage, factors)


def fit_fixed(problem: Problem, engine: Engine, stage: Stage, family: str, size: int) -> Fit:
    """`size` is the number of `optimal` terms, or another family's total degree."""
    drivers = problem.drivers.fitted(stage)
    moments = engine.reduce(stage, StateMoments(drivers))
    basis = (
        optimal(problem, drivers, size) if family == "optimal" else total_degree_basis(family, drivers, moments, size)
    )
    seen = {name: (float(moments.least[i]), float(moments.most[i])) for i, name in enumerate(drivers)}
    return Fit(
        stage,
        Proxy.fit(basis, _factors(engine, stage, basis)),
        seen | problem.drivers.planned_ranges(stage),
        len(basis.degrees),
    )


def fit_adaptive(problem: Problem, engine: Engine, stage: Stage, selection: Selection) -> Fit:
    chosen = select_terms(reducer(engine, stage), problem.drivers.fitted(stage), selection)
    # A term is passed over when noise hides it, so the chosen terms' own jackknife is too narrow.
    wider = chosen.widened(selection.max_degree, min(_SPARE_TERMS, stage.scenarios // SCENARIOS_PER_TERM))
    terms = len(chosen.basis.degrees)
    proxy = Proxy.fit_leading(wider, _factors(engine, stage, wider, chosen.weights), terms)
    return Fit(stage, proxy, chosen.ranges | problem.drivers.planned_ranges(stage), terms, chosen.at_limit)
