"""A metamodel's two stages: a few policies by simulation, and then every group by regression on those."""

import functools
from typing import Any

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.blocks.real_world import valued
from scrflow.tasks.models.contract import Model
from scrflow.tasks.models.portfolio.features import Features, policy_features
from scrflow.tasks.proxy.basis import Basis
from scrflow.tasks.proxy.metamodel import Fits, Population, extend
from scrflow.tasks.stage import Block, BlockValues, Stage


@functools.lru_cache(maxsize=2)
def population_of(model: Model) -> tuple[Features, Population]:
    features = policy_features(model.implementation)
    groups = len(model.implementation.policies)
    return features, Population.of(features.design(), features.size, features.group, groups)


@functools.lru_cache(maxsize=2)
def selected(model: Model, policies: tuple[int, ...]) -> Model:
    """One contract with a fund of 1 for each of these positions in the portfolio."""
    return Model(model.implementation.select(np.array(policies)))


def smoothing_document(basis: Basis, fits: Fits) -> dict[str, Any]:
    """As JSON, which keeps every bit."""
    return {"basis": basis.document(), "fits": {key: np.asarray(part).tolist() for key, part in vars(fits).items()}}


def smoothed(smoothing: dict[str, Any], state: State) -> Floats:
    """(policy, scenario), from a `smoothing_document`."""
    found = smoothing["fits"]
    fits = Fits(found["regression"], *(np.array(found[key]) for key in ("coefficients", "offset", "converged")))
    return fits.predict(Basis.from_document(smoothing["basis"]).design(state))


def compute(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """The state is the whole portfolio's, since the loss needs the benefits that all its policies were paid."""
    state = Simulation(model, stage, seed).real_world(stage.addresses_of(block))
    return valued(Simulation(selected(model, tuple(stage.design["policies"])), stage, seed), state, block)


def compute_regressed_groups(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    state = Simulation(model, stage, seed).real_world(stage.addresses_of(block))
    chosen, smoothing = np.array(stage.design["representatives"]), stage.design["smoothing"]
    known = smoothed(smoothing, state)[: len(chosen)]
    found = extend(population_of(model)[1], chosen, known, chosen[:0], smoothing["fits"]["regression"])
    return BlockValues(np.ascontiguousarray(found.values.T)[:, None, :], state)
