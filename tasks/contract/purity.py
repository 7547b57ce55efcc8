"""Requires a path's result to depend on its own arguments alone: not on its place, its neighbours or earlier calls."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats, Integers, State, count_of
from scrflow.tasks.errors import ImpureModelError, ModelError

_SINGLE_ROUNDING = 4e-6  # of the largest result: BLAS in single precision rounds by the array's shape
_DOUBLE_ROUNDING = 1e-11
_SHARE_OF_SPREAD = 1e-3  # a gap beyond this is no rounding, however large the constant that it rides on
_NUDGE = 1.001

_SMALL_CALL, _SMALL_PATHS = 96, 4
_LARGE_CALL, _LARGE_NUMBERS = 2**13, 2**20  # in paths, and in normals or results
_LARGE_SECONDS = 0.15
_LARGE_PATHS = 16


@dataclass(frozen=True)
class Arguments:
    state: State
    """{name: (n,)}"""
    z: Floats
    """(normal, n, k). A method that takes no normals has none, and k is 1 if it has no paths."""

    def take(self, rows: Integers, paths: Integers) -> "Arguments":
        """rows (m,), paths (m, j)"""
        z = np.ascontiguousarray(self.z[:, rows[:, None], paths])
        return Arguments({name: entry[rows] for name, entry in self.state.items()}, z)


VALUE = ""
"""The name under which `loss` finds its values among the state. No entry of a model's has it."""


def without_normals(state: State) -> Arguments:
    return Arguments(state, np.empty((0, count_of(state), 1)))


def stacked(state: State) -> Floats:
    """(entry, n, 1)"""
    return np.array(list(state.values()), dtype=np.float64)[:, :, None]


Function: TypeAlias = Callable[[Arguments], Floats]
"""One method of a model. It gives (anything, n, k), and leaves its arguments as they were."""


class Choice(NamedTuple):
    """Some of the scenarios and paths of a set of arguments, in the order of a call."""

    rows: Integers
    paths: Integers

    @classmethod
    def first(cls, scenarios: int, paths: int) -> "Choice":
        return cls(np.arange(scenarios), np.tile(np.arange(paths), (scenarios, 1)))

    def spread(self, results: Floats, arguments: Arguments) -> Floats:
        """The results of this call in their places among the arguments, with NaN in the others."""
        placed = np.full((len(results), *arguments.z.shape[1:]), np.nan)
        placed[:, self.rows[:, None], self.paths] = results
        return placed


def overlapping(arguments: Arguments, scenarios: int, paths: int) -> tuple[Choice, Choice]:
    """Two shuffled calls of one shape. The second drops the front of the first, and has other neighbours instead."""
    (_, all_scenarios, all_paths), generator = arguments.z.shape, np.random.default_rng(0)
    rows = generator.permutation(all_scenarios)
    orders = generator.permuted(np.tile(np.arange(all_paths), (all_scenarios, 1)), axis=1)
    others = generator.permutation(rows[-scenarios:])
    return (
        Choice(rows[:scenarios], orders[rows[:scenarios], :paths]),
        Choice(others, generator.permuted(orders[others, -paths:], axis=1)),
    )


def differing(found: Floats, expected: Floats) -> NDArray[np.bool_]:
    """(n, k): where both are known, and further apart than rounding explains."""
    if found.shape != expected.shape:
        return np.ones(expected.shape[1:], dtype=np.bool_)
    known = expected[:, ~np.isnan(expected[0])]
    scale, spread = np.abs(known).max(axis=1), np.ptp(known, axis=1)
    with np.errstate(over="ignore"):
        is_single = (known.astype(np.float32) == known).all(axis=1)
    allowed = np.minimum(_SINGLE_ROUNDING * scale, np.where(is_single, np.inf, _SHARE_OF_SPREAD * spread))
    allowed = np.maximum(allowed, np.maximum(_DOUBLE_ROUNDING * scale, np.finfo(float).eps * scale.max()))
    return np.asarray((np.abs(found - expected) > allowed[:, None, None]).any(axis=0))


@dataclass(frozen=True)
class PurityTrial:
    label: str
    """Such as "Guarantee.inner()"."""
    function: Function

    def call(self, arguments: Arguments, choice: Choice) -> Floats:
        return choice.spread(self.function(arguments.take(*choice)), arguments)

    def require_same(self, arguments: Arguments, one: tuple[Choice, Floats], other: tuple[Choice, Floats]) -> None:
        """Each is a choice, with what `call` gave for it. Only a model that fails is called again."""
        (choice, results), (other_choice, other_results) = one, other
        if not (wrong := differing(other_results, results)).any():
            return
        if differing(self.call(arguments, choice), results).any():
            raise ImpureModelError(
                f"{self.label} gave two different results for the same arguments. A model must not "
                "draw random numbers or remember earlier calls: take all randomness from z."
            )
        # Rounding can tip a path that lies on a threshold. It does not do so again once the path has moved.
        nudged = Arguments(arguments.state, arguments.z * _NUDGE)
        if not (wrong & differing(self.call(nudged, other_choice), self.call(nudged, choice))).any():
            return
        raise ImpureModelError(self._cause(arguments, choice, results, wrong))

    def _cause(self, arguments: Arguments, choice: Choice, results: Floats, wrong: NDArray[np.bool_]) -> str:
        """One wrong path keeps its place, in a call of nothing but copies of it."""
        places = np.argwhere(wrong[choice.rows[:, None], choice.paths])
        place = min(places, key=lambda at: np.abs(at - np.array(choice.paths.shape) / 2).sum())  # sums begin at an edge
        row, path = choice.rows[place[0]], choice.paths[place[0], place[1]]
        copies = self.function(arguments.take(np.full_like(choice.rows, row), np.full_like(choice.paths, path)))
        if len(copies) == len(results):
            is_unmoved = np.allclose(copies[:, place[0], place[1]], results[:, row, path], rtol=1e-9, atol=0)
            if is_unmoved and np.ptp(copies, axis=(1, 2)).any():
                return (
                    f"{self.label} gave equal scenarios and paths different results, by their place in the call. "
                    "A model must not draw random numbers, even from a generator that it seeds, nor keep results "
                    "from an earlier call: take all randomness from z."
                )
        return (
            f"{self.label} mixes scenarios or paths: one's result changed when the others were shuffled, dropped or "
            "replaced. They arrive in tiles of any size, so look for a mean, sum, sort or index along the wrong axis."
        )

    def _round(self, arguments: Arguments, sample: Floats, scenarios: int, paths: int) -> float:
        """Two calls, held against each other and against the sample. Returns the seconds of the quicker."""
        first = Choice.first(*sample.shape[1:])
        calls, seconds = [(first, first.spread(sample, arguments))], []
        for choice in overlapping(arguments, scenarios, paths):
            started = time.perf_counter()
            found = choice, self.call(arguments, choice)
            seconds.append(time.perf_counter() - started)
            for earlier in calls:
                self.require_same(arguments, earlier, found)
            calls.append(found)
        return min(seconds)

    def within(self, arguments: Arguments, sample: Floats) -> None:
        """On the arguments that gave this sample, and no others."""
        _, scenarios, paths = sample.shape
        self._round(arguments, sample, scenarios - scenarios // 4, paths - 2 if paths > 2 else paths)

    def beyond(
        self, more: Callable[[int, int], Arguments], sample: Floats, *, may_be_large: bool, is_brief: bool
    ) -> None:
        """`more(n, k)` gives the sample's arguments, then others. It takes two calls, and two large ones if quick."""
        _, sampled, sampled_paths = sample.shape

        def attempt(size: int, paths: int) -> float:
            scenarios = size // paths
            arguments = more(max(scenarios + scenarios // 4, sampled), paths + 2 if paths > 1 else paths)
            return self._round(arguments, sample, scenarios, paths)

        try:
            small = _SMALL_CALL if sampled_paths > 1 and not is_brief else _SMALL_CALL // 4
            seconds = attempt(small, _SMALL_PATHS if sampled_paths > 1 else 1)
        except ImpureModelError:
            raise
        except ModelError:  # on arguments that the run may never give it
            self.within(more(sampled, sampled_paths), sample)
            return
        numbers = max(len(more(sampled, sampled_paths).z), len(sample))
        size = min(_LARGE_CALL, _LARGE_NUMBERS // numbers, int(small * _LARGE_SECONDS / max(seconds, 1e-9)))
        if may_be_large and size >= 4 * _SMALL_CALL:
            with passing_over_faults():
                attempt(1 << size.bit_length() - 1, _LARGE_PATHS if sampled_paths > 1 else 1)


@contextlib.contextmanager
def passing_over_faults() -> Iterator[None]:
    """If the run itself meets such a fault, it names the scenario."""
    try:
        yield
    except ImpureModelError:
        raise
    except ModelError:
        pass
