"""Runs a model on a stage's normals, a cache-sized tile at a time."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, State, joined_states, power_of_two
from scrflow.tasks.compiled.elementary import exp
from scrflow.tasks.compiled.jit import kernel
from scrflow.tasks.compiled.lanes import fma
from scrflow.tasks.compiled.loops import lanes
from scrflow.tasks.compiled.strips import sums_of_eight
from scrflow.tasks.contract.model import Model, Scenarios
from scrflow.tasks.errors import ModelError
from scrflow.tasks.sampling.construction import constructor
from scrflow.tasks.sampling.samplers import SAMPLERS
from scrflow.tasks.stage import EXTRA, Stage

_TILE_NUMBERS = 3 * 2**16  # 1.5 MB of normals and results, which stays in cache: the fastest size measured
FEWEST_TILE_PATHS = 2048  # below this a model's Python overhead outweighs the cache
_MOST_TILE_NUMBERS = 2**22
_AMPLE_CALL_PATHS, _AMPLE_CALL_NUMBERS = 8192, 2**20  # a built-in of many steps leaves the cache anyway
_WIDENED, _WIDENING = 2, 1.2


def tile_paths(numbers_per_path: int) -> int:
    """A power of two, so that a tile never parts an antithetic pair."""
    paths = max(_TILE_NUMBERS // numbers_per_path, FEWEST_TILE_PATHS)
    return power_of_two(min(paths, _MOST_TILE_NUMBERS // numbers_per_path), 2)


def call_size(model: Model, method: str, numbers_per_path: int) -> int:
    """The most scenarios or paths to give one call of the model's method. It never changes a sum."""
    ample = 0 if model.host.is_users else min(_AMPLE_CALL_PATHS, _AMPLE_CALL_NUMBERS // numbers_per_path)
    return model.call_sizes.get(method) or max(tile_paths(numbers_per_path), power_of_two(ample, 2))


@kernel
def add_batch_sums(values: Floats, batch_paths: int, first_batch: int, out: Floats) -> None:
    """Add `values` (policy, scenario, path) to `out` (scenario, batch, policy), in one fixed order."""
    policies, scenarios, paths = values.shape
    for policy in range(policies):
        for scenario in range(scenarios):
            row = values[policy, scenario]
            for batch, start in enumerate(range(0, paths, batch_paths)):
                part = row[start : start + batch_paths]
                a, b, c, d, e, f, g, h = sums_of_eight(part)
                for i in range(part.size // 8 * 8, part.size):
                    a += part[i]
                out[scenario, first_batch + batch, policy] += ((a + e) + (b + f)) + ((c + g) + (d + h))


@kernel
def _widen(z: Floats, scale: float, weights: Floats) -> None:
    """Scale the rows of z in place, and give each path its likelihood ratio."""
    weights[:] = len(z) * math.log(scale)
    for row in z:
        for j in range(row.size):
            weights[j] = fma((1.0 - scale * scale) / 2 * row[j], row[j], weights[j])
            row[j] *= scale
    for j in lanes(weights.size):
        weights[j] = exp(weights[j])


@kernel
def _hand_out(drawn: Floats, rows: Integers, z: Floats) -> None:
    """z = drawn[:, rows], which NumPy is slow to do when the rows are short."""
    places = (rows.reshape(-1, 1) * z.shape[2] + np.arange(z.shape[2])).reshape(-1).view(np.uint64)
    for dimension in range(len(z)):
        source, target = drawn[dimension].reshape(-1), z[dimension].reshape(-1)
        for j in range(places.size):
            target[j] = source[places[j]]


def pieces(paths: range, batch_paths: int, tile: int) -> list[range]:
    """Whole batches if they fit a tile, or else fixed parts of one: no sum depends on the block's shape."""
    step = max(tile // batch_paths, 1) * batch_paths
    groups = [paths[start : start + step] for start in range(0, len(paths), step)]
    return [group[start : start + tile] for group in groups for start in range(0, len(group), tile)]


def _joined(parts: list[range], most: int) -> list[list[range]]:
    """Runs of consecutive parts, each of at most this many paths unless it is a single part."""
    runs: list[list[range]] = []
    for part in parts:
        if runs and part.stop - runs[-1][0].start <= most:
            runs[-1].append(part)
        else:
            runs.append([part])
    return runs


def _widened_lines(lines: Floats, firsts: Floats, weights: Floats, guesses: Floats) -> Floats:
    """(scenario, batch, line), from each line's weighted mean and its value on a batch's first path.

    Only own funds have a guess to take the noise of the mean `weights` out of them. The lines share the little that
    they lack of own funds by their own noise, so one that is the same on all paths stays exact.
    """
    noises = np.abs(lines - firsts) + np.finfo(np.float64).tiny
    lacking = (weights - 1) * (lines.sum(axis=2, keepdims=True) - guesses)
    return np.asarray(lines + lacking * (noises / noises.sum(axis=2, keepdims=True)))


class Simulation:
    """A model with a stage's sampler and path construction."""

    def __init__(self, model: Model, stage: Stage, seed: int) -> None:
        self.model, self.stage = model, stage
        self.state = {name: dtype for name, dtype in stage.state.items() if not name.startswith(EXTRA)}
        outer_dimension = model.dimension("outer") if self.state else 0
        self.sampler = SAMPLERS[stage.sampler](
            seed,
            stage.stream,
            replicates=0 if stage.kind == "sets" else stage.replicates,
            set_paths=stage.set_paths,
            outer_dimension=outer_dimension,
        )

    def construct(self, method: str, z: Floats) -> Floats:
        """Turn the contiguous normals of `outer`, `inner` or `today` into increments, in place."""
        if self.stage.construction != "random-walk":
            constructor(self.stage.construction, self.model.time_grid(method))(z.reshape(len(z), -1))
        return z

    def outer(self, z: Floats, scenarios: Scenarios) -> State:
        """The state from a tile of the sampler's normals, (outer_dimension, n), which it may spoil."""
        found = self.model.outer(self.construct("outer", np.ascontiguousarray(z)), scenarios)
        kinds = {name: entry.dtype.name for name, entry in found.items()}
        if self.state and kinds != self.state:
            raise ModelError(
                f"{self.model.name}.outer() for scenarios {scenarios[0]} to {scenarios[-1]} returned {kinds}, "
                f"but at first {self.state}. It must always return the same names and types."
            )
        return found

    def real_world(self, scenarios: range) -> State:
        dimension = self.model.dimension("outer")
        step = call_size(self.model, "outer", dimension + len(self.state))
        tiles = [scenarios[start : start + step] for start in range(0, len(scenarios), step)]
        states = [self.outer(self.sampler.outer(dimension, some), some) for some in tiles]
        return joined_states(states, self.state)

    @property
    def _method(self) -> str:
        """The name under which the model states the dimension and the time grid of the stage's normals."""
        if self.stage.design.get("on_todays_normals"):
            return "today"
        return self.stage.source if self.stage.source in ("inner", "exact") else "today"

    @functools.cached_property
    def _dimension(self) -> int:
        return 0 if self.stage.source == "exact" else self.model.dimension(self._method)

    @functools.cached_property
    def _inner_dimension(self) -> int:
        return self.model.dimension("inner")

    @property
    def numbers_per_path(self) -> int:
        """A model returns all its items, even to a stage that keeps only their sum."""
        return self._dimension + max(len(self.stage.policies), items.most_lines if (items := self.model.items) else 1)

    def _call(self, state: State, scenarios: Integers, paths: range, guesses: Floats | None, scratch: Floats) -> Floats:
        """(policy, scenario, path), from one call of the model."""
        model, source, policies = self.model, self.stage.source, len(self.stage.policies)
        shape, by_line = (self._dimension, len(scenarios), len(paths)), bool(self.stage.lines)
        z, weights = scratch[: math.prod(shape)].reshape(shape), np.empty(shape[1:] if guesses is not None else 0)

        def fill() -> None:
            is_new = np.append(True, scenarios[1:] != scenarios[:-1])
            is_shared = guesses is None and not is_new.all()  # neighbours with one address have the same normals
            drawn = np.empty((len(z), np.count_nonzero(is_new), len(paths))) if is_shared else z
            self.sampler.inner(scenarios[is_new] if is_shared else scenarios, paths.start, drawn)
            if guesses is not None:
                _widen(z.reshape(len(z), -1)[:_WIDENED], _WIDENING, weights.reshape(-1))
            self.construct(self._method, drawn)
            if is_shared:
                _hand_out(drawn, np.cumsum(is_new) - 1, z)

        if source == "exact":
            values = model.exact(state, scenarios, by_line=by_line)[:, :, None]
        else:
            fill()
            if source == "inner":  # of today's normals it takes the last, since today's first steps end at the horizon
                values = model.inner(state, z[len(z) - self._inner_dimension :], scenarios, fill, by_line=by_line)
            else:
                values = model.today(z, scenarios, fill, source, by_line=by_line)
        if len(values) != policies:
            raise ModelError(
                f"{model.name}.{source}() for scenarios {scenarios[0]} to {scenarios[-1]} returned "
                f"{len(values)} policies, but at first {policies}."
            )
        if guesses is not None and by_line:  # `means` brings in the guess
            values *= weights
        elif guesses is not None:
            guess = guesses[:, None] / policies
            values = values - guess
            values *= weights
            values += guess
        return values

    def tiles(
        self, state: State, scenarios: Integers, paths: range, batch_paths: int, guesses: Floats | None = None
    ) -> Iterator[tuple[slice, int, Floats]]:
        """Values (policy, scenario, path), each with its rows and its first path's place in `paths`.

        Given a guess of each scenario's value, the two leading normals are widened, and a path's value is
        guess + weight (value - guess), which has the same mean. A payoff that grows in the tails leaves most of a
        Sobol set's error in its outermost point, and the weight takes that away.
        """
        numbers = self.numbers_per_path
        most = call_size(self.model, self.stage.source, numbers)
        scratch = np.empty(self._dimension * min(most, len(scenarios) * len(paths)) + 8)
        scratch = scratch[-scratch.ctypes.data % 64 // 8 :]  # so that no vector straddles two cache lines
        for run in _joined(pieces(paths, batch_paths, tile_paths(numbers)), most):
            span = range(run[0].start, run[-1].stop)
            step = max(most // len(span), 1)
            for start in range(0, len(scenarios), step):
                rows = slice(start, start + step)
                given, guess = (
                    {k: entry[rows] for k, entry in state.items()},
                    None if guesses is None else guesses[rows],
                )
                if len(span) <= most:
                    values = self._call(given, scenarios[rows], span, guess, scratch)
                else:  # a model may return the very array that it was given, hence the copies
                    parts = (span[first : first + most] for first in range(0, len(span), most))
                    values = np.dstack([self._call(given, scenarios[rows], p, guess, scratch).copy() for p in parts])
                for piece in run:
                    own = values[:, :, piece.start - span.start : piece.stop - span.start]
                    yield rows, piece.start - paths.start, np.ascontiguousarray(own)

    def means(
        self, state: State, scenarios: Integers, paths: range, batch_paths: int, guesses: Floats | None = None
    ) -> Floats:
        """(scenario, batch, policy)"""
        sizes = np.minimum(batch_paths, len(paths) - np.arange(0, len(paths), batch_paths))
        if self.model.answered_means:
            return self.model.answered_means(self.stage, state, scenarios, sizes)
        sums = np.zeros((len(scenarios), len(sizes), len(self.stage.policies)))
        firsts = np.empty(sums.shape) if guesses is not None and self.stage.lines else None
        for rows, offset, values in self.tiles(state, scenarios, paths, batch_paths, guesses):
            add_batch_sums(values, batch_paths, batch := offset // batch_paths, sums[rows])
            if firsts is not None and offset % batch_paths == 0:
                own = values[:, :, ::batch_paths].transpose(1, 2, 0)
                firsts[rows, batch : batch + own.shape[1]] = own
        if not np.isfinite(sums).all():
            raise ModelError(
                f"{self.model.name}.{self.stage.source}() for scenarios {scenarios[0]} to {scenarios[-1]} returned "
                "values so large that their sum overflows."
            )
        means = sums / sizes[:, None]
        if guesses is None or firsts is None:
            return means
        weights, of_firsts = (self._mean_weights_by_batch(scenarios, paths, batch_paths, n) for n in (batch_paths, 1))
        return _widened_lines(means / weights, firsts / of_firsts, weights, guesses[:, None, None])

    def _mean_weights_by_batch(self, scenarios: Integers, paths: range, batch_paths: int, count: int) -> Floats:
        """(scenario, batch, 1), over the first `count` paths of each batch."""
        starts = range(0, len(paths), batch_paths)
        return np.column_stack([self.mean_weights(scenarios, paths[at : at + count]) for at in starts])[:, :, None]

    def mean_weights(self, scenarios: Integers, paths: range) -> Floats:
        """Each scenario's mean of the weights that `tiles` gives its paths when it widens them."""
        sums, tile = np.zeros((len(scenarios), 1, 1)), tile_paths(3)
        for piece in pieces(paths, len(paths), tile):
            for start in range(0, len(scenarios), step := tile // len(piece)):
                some = scenarios[start : start + step]
                z = np.empty((min(self.model.dimension("inner"), _WIDENED), len(some), len(piece)))
                weights = np.empty((1, *z.shape[1:]))
                self.sampler.inner(some, piece.start, z)
                _widen(z.reshape(len(z), -1), _WIDENING, weights.reshape(-1))
                add_batch_sums(weights, len(piece), 0, sums[start : start + step])
        return sums[:, 0, 0] / len(paths)

    def values(self, state: State, scenarios: Integers, paths: range) -> Floats:
        """(scenario, inner, policy), as the stage stores them."""
        if not self.stage.keep_paths:
            return self.means(state, scenarios, paths, self.stage.batch_paths)
        out = np.empty((len(scenarios), len(paths), len(self.stage.policies)))
        for rows, offset, values in self.tiles(state, scenarios, paths, self.stage.batch_paths):
            out[rows, offset : offset + values.shape[2]] = values.transpose(1, 2, 0)
        return out
