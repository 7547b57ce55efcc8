"""A metamodel's two stages: a few policies by simulation, and then every group by regression on those."""

import functools
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.blocks.real_world import valued
from scrflow.tasks.contract.model import Model
from scrflow.tasks.metamodel.regression import Fits, Population, extend
from scrflow.tasks.models.portfolio.features import Features, policy_features
from scrflow.tasks.proxy.basis import Basis
from scrflow.tasks.stage import Block, BlockValues, Stage, StageDesign
from scrflow.tasks.stored import Stored


@functools.lru_cache(maxsize=2)
def population_of(model: Model) -> tuple[Features, Population]:
    features = policy_features(model.implementation)
    groups = len(model.implementation.policies)
    return features, Population.of(features.design(), features.size, features.group, groups)


@functools.lru_cache(maxsize=2)
def selected(model: Model, policies: tuple[int, ...]) -> Model:
    """One contract with a fund of 1 for each of these positions in the portfolio."""
    return Model(model.implementation.select(np.array(policies)))


@dataclass(frozen=True)
class Smoothing(Stored):
    """The value of each simulated policy, as a function of the drivers."""

    basis: Basis
    fits: Fits

    def __call__(self, state: State) -> Floats:
        """(policy, scenario)"""
        return self.fits.predict(self.basis.design(state))


@dataclass(frozen=True)
class RepresentativesDesign(StageDesign):
    policies: tuple[int, ...]
    """Positions in the portfolio."""


@dataclass(frozen=True)
class RegressedDesign(StageDesign):
    representatives: list[int]
    """Positions among the policies in force."""
    smoothing: Smoothing


def compute(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """The state is the whole portfolio's, since the loss needs the benefits that all its policies were paid."""
    state = Simulation(model, stage, seed).real_world(stage.addresses_of(block))
    return valued(Simulation(selected(model, RepresentativesDesign.of(stage).policies), stage, seed), state, block)


def compute_regressed_groups(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    state = Simulation(model, stage, seed).real_world(stage.addresses_of(block))
    design = RegressedDesign.of(stage)
    chosen, smoothing = np.array(design.representatives), design.smoothing
    known = smoothing(state)[: len(chosen)]
    found = extend(population_of(model)[1], chosen, known, chosen[:0], smoothing.fits.regression)
    return BlockValues(np.ascontiguousarray(found.values.T)[:, None, :], state)
