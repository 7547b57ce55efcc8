"""Scenarios drawn by importance sampling: valued by the guide alone, or picked and given inner paths."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats, Integers, State, joined_states
from scrflow.tasks.blocks.paths import Simulation, tile_paths
from scrflow.tasks.contract.model import Model
from scrflow.tasks.guided.guide import Guide
from scrflow.tasks.guided.mixture import WIDENED, Mixture
from scrflow.tasks.guided.picking import Aim, Screen, pick
from scrflow.tasks.sampling.samplers import SAMPLERS, Random
from scrflow.tasks.stage import EXTRA, WEIGHT, Block, BlockValues, Stage, StageDesign
from scrflow.tasks.stored import Flattened

STEP = f"{EXTRA}step"
"""The guide's step that holds in a scenario, counted from 1, or 0."""
CANDIDATE, RIVALS = f"{EXTRA}candidate", f"{EXTRA}rivals"
"""Which of its candidates a row picked, and the sum of all their priorities."""
AIMED_WEIGHT, SURVEY_WEIGHT = f"{EXTRA}aimed_weight", f"{EXTRA}survey_weight"
"""The weight of the picked scenario in each of the two mixtures."""

EXTRAS = {WEIGHT: "float64"}
SCOUT_EXTRAS = EXTRAS | {STEP: "int64"}
ROW_EXTRAS = dict.fromkeys([WEIGHT, CANDIDATE, RIVALS, AIMED_WEIGHT, SURVEY_WEIGHT], "float64")

_FEWEST_WIDENED = 16  # in a smaller set the weights add more noise than they remove
_TILE_SCENARIOS, _MOST_TILE_NUMBERS = 2**15, 2**21  # a state of many entries costs much for each call
_REDRAWN_ROWS = 4096  # normals are not stored, and are drawn again in runs of this many


@dataclass(frozen=True)
class GuideDesign(StageDesign):
    """Of a stage whose scenarios are valued by the guide alone."""

    mixture: Mixture
    guide: Guide
    value0: float
    paths: int = 0


@dataclass(frozen=True)
class Steering:
    """How the rows of a correction, of both kinds, come by their scenarios."""

    guide: Guide
    value0: float
    aim: Aim
    aimed: Mixture
    screen: Screen
    survey: Mixture


@dataclass(frozen=True)
class RowsDesign(Flattened, StageDesign):
    """Of a stage of aimed rows, or of survey rows."""

    steering: Steering
    is_survey: bool
    paths: int = 0
    """All of the stage's, those of its candidates included."""

    @property
    def picker(self) -> Aim | Screen:
        return self.steering.screen if self.is_survey else self.steering.aim

    def candidates(self, model: Model, stage: Stage, seed: int, rows: Integers) -> tuple[Floats, Floats]:
        """The outer normals of these rows' candidates, row after row, and their weights."""
        normals = np.empty((model.dimension("outer") + 1, len(rows), self.picker.candidates))
        sampler = SAMPLERS[stage.sampler] if self.picker.candidates % SAMPLERS[stage.sampler].unit == 0 else Random
        sampler(seed, f"{stage.stream}/candidates").inner(rows, 0, normals)
        mixture = self.steering.survey if self.is_survey else self.steering.aimed
        return mixture.draw(normals.reshape(len(normals), -1))


def _tiles(model: Model, rows: range, each: int, screen_paths: int = 0) -> list[range]:
    """Of rows with `each` scenarios. A model with a cost for each call gets tiles that fill its calls."""
    numbers = 2 * model.dimension("outer") + 4
    usual = max(tile_paths(numbers), min(_TILE_SCENARIOS, _MOST_TILE_NUMBERS // numbers))
    screened = model.call_sizes.get("inner", 0) // screen_paths if screen_paths else 0
    step = max(max(usual, model.call_sizes.get("outer", 0), screened) // each, 1)
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def _addresses(rows: range) -> Integers:
    return np.arange(rows.start, rows.stop, dtype=np.int64)


def _points(simulation: Simulation, mixture: Mixture, rows: range) -> tuple[Floats, Floats]:
    return mixture.draw(simulation.sampler.outer(simulation.model.dimension("outer") + 1, rows))


def widened_normals(simulation: Simulation, rows: Integers) -> Floats:
    """(dimension, row): the outer normals of some rows, in rising order, of a stage on the widened design."""
    points = [np.empty((simulation.model.dimension("outer"), 0))]
    for start in np.unique(rows // _REDRAWN_ROWS * _REDRAWN_ROWS).tolist():
        own = rows[(rows >= start) & (rows < start + _REDRAWN_ROWS)]
        normals = simulation.sampler.outer(len(points[0]) + 1, range(start, int(own[-1]) + 1))
        points.append(WIDENED.draw(normals[:, own - start])[0])
    return np.hstack(points)


def compute_guide(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """The values are the guide's losses."""
    simulation, design = Simulation(model, stage, seed), GuideDesign.of(stage)
    losses, extras = [], []
    for rows in _tiles(model, stage.addresses_of(block), 1):
        z, weights = _points(simulation, design.mixture, rows)
        state = simulation.outer(z, rows)
        losses.append(model.loss(state, design.guide(state), design.value0, rows))
        extras.append({WEIGHT: weights} | ({STEP: design.guide.step_numbers(state)} if STEP in stage.state else {}))
    return BlockValues(np.concatenate(losses)[:, None, None], joined_states(extras, extras[0]))


def screened(simulation: Simulation, screen: Screen, state: State, addresses: Integers, seed: int) -> Floats:
    """The candidates' values from a few paths. These only choose, so the picked one is then valued afresh."""
    stage = replace(simulation.stage, stream=f"{simulation.stage.stream}/screen", set_paths=screen.paths)
    order, values = np.argsort(addresses, kind="stable"), np.empty(len(addresses))
    means = Simulation(simulation.model, stage, seed).means(
        {name: entry[order] for name, entry in state.items()}, addresses[order], range(screen.paths), screen.paths
    )
    values[order] = means[:, 0].sum(axis=1)
    return values


def _picked(simulation: Simulation, design: RowsDesign, rows: range, seed: int, values: Floats | None) -> State:
    """The rows' states and extras. Each row has candidates of its own, so rows need no list."""
    model, stage, steering, each = simulation.model, simulation.stage, design.steering, design.picker.candidates
    z, weights = design.candidates(model, stage, seed, _addresses(rows))
    state = simulation.outer(z.copy() if stage.construction != "random-walk" else z, _addresses(rows).repeat(each))
    guided = model.loss(state, steering.guide(state), steering.value0, _addresses(rows).repeat(each))
    if design.is_survey:
        if values is None and steering.screen.paths:
            addresses = steering.screen.addresses(_addresses(rows), np.arange(each))
            values = screened(simulation, steering.screen, state, addresses, seed)
        seen = guided if values is None else model.loss(state, values, steering.value0, _addresses(rows).repeat(each))
        seen = steering.screen.less_common_noise(guided, seen)
        priorities = steering.screen.priorities(guided, seen, steering.guide.step_numbers(state) > 0, weights)
    else:
        priorities = steering.aim.priorities(guided, weights)
    priorities, uniforms = priorities.reshape(-1, each), ndtr(Random(seed, f"{stage.stream}/pick").outer(1, rows)[0])
    picked, chances = pick(priorities, design.picker.share, uniforms)
    places = np.arange(len(rows)) * each + picked
    return {name: entry[places] for name, entry in state.items()} | {
        WEIGHT: weights[places] / (each * chances),
        CANDIDATE: picked.astype(np.float64),
        RIVALS: priorities.sum(axis=1),
        AIMED_WEIGHT: steering.aimed.weights(z[:, places]),
        SURVEY_WEIGHT: steering.survey.weights(z[:, places]),
    }


def compute_fit(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """Scenarios of the widened design."""
    simulation, addresses, parts = Simulation(model, stage, seed), stage.addresses_of(block), []
    for rows in _tiles(model, addresses, 1):
        z, weights = _points(simulation, WIDENED, rows)
        parts.append({**simulation.outer(z, rows), WEIGHT: weights})
    whole = joined_states(parts, parts[0])
    values = simulation.values(
        {name: whole[name] for name in simulation.state}, _addresses(addresses), stage.paths_of(block)
    )
    return BlockValues(values, whole if block.column == 0 else {})


def compute_rows(model: Model, stage: Stage, block: Block, seed: int, seen: Floats | None = None) -> BlockValues:
    """`seen` is what `screened` gave for a block of one survey row, if other tasks have done that."""
    simulation, addresses, design = Simulation(model, stage, seed), stage.addresses_of(block), RowsDesign.of(stage)
    screen_paths = design.steering.screen.paths if design.is_survey else 0
    tiles = _tiles(model, addresses, design.picker.candidates, screen_paths)
    parts = [_picked(simulation, design, rows, seed, seen) for rows in tiles]
    whole = joined_states(parts, parts[0])
    state = {name: whole[name] for name in simulation.state}
    if stage.sampler == "sobol" and stage.set_paths >= _FEWEST_WIDENED and not stage.keep_paths:
        guesses = design.steering.guide(state)
        values = simulation.means(state, _addresses(addresses), stage.paths_of(block), stage.batch_paths, guesses)
    else:
        values = simulation.values(state, _addresses(addresses), stage.paths_of(block))
    return BlockValues(values, whole if block.column == 0 else {})


def compute_steered(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    return (compute_rows if RIVALS in stage.state else compute_fit)(model, stage, block, seed)
