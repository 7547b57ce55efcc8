"""A metamodel's two stages: a few policies by simulation, and then every group by regression on those."""

import functools
from typing import Any

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.blocks.paths import Simulation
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
    parts = {"basis": basis, "fits": fits}
    return {
        part: {key: np.asarray(value).tolist() for key, value in vars(record).items()} for part, record in parts.items()
    }


def smoothed(smoothing: dict[str, Any], state: State) -> Floats:
    """(policy, scenario), from a `smoothing_document`."""
    basis, fits = (
        {key: np.array(value) if isinstance(value, list) else value for key, value in smoothing[part].items()}
        for part in ("basis", "fits")
    )
    arguments: dict[str, Any] = basis | {"drivers": tuple(smoothing["basis"]["drivers"])}
    return Fits(**fits).predict(Basis(**arguments).design(state))  # type: ignore[arg-type]


def value(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """The state is the whole portfolio's, since the loss needs the benefits that all its policies were paid."""
    scenarios = stage.addresses_of(block)
    state = Simulation(model, stage, seed).real_world(scenarios)
    some = Simulation(selected(model, tuple(stage.design["policies"])), stage, seed)
    values = some.values(state, np.arange(scenarios.start, scenarios.stop, dtype=np.int64), stage.paths_of(block))
    return BlockValues(values, state if block.column == 0 else {})


def extend_to_all(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    state = Simulation(model, stage, seed).real_world(stage.addresses_of(block))
    chosen, smoothing = np.array(stage.design["representatives"]), stage.design["smoothing"]
    known = smoothed(smoothing, state)[: len(chosen)]
    found = extend(population_of(model)[1], chosen, known, chosen[:0], smoothing["fits"]["regression"])
    return BlockValues(np.ascontiguousarray(found.values.T)[:, None, :], state)
