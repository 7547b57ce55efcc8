"""Measures what a model's methods cost, for each call and for each path, in seconds and in memory."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import psutil

from scrflow.pipeline.methods.planning import Problem
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.blocks.paths import Simulation, tile_paths
from scrflow.tasks.errors import ModelError
from scrflow.tasks.stage import Stage
from scrflow.tasks.stored import Stored

_QUICK_SECONDS = 0.01  # so short a call is timed several times, as one reading may be all noise
_RESOLVED = 3  # once a call takes this many times the shortest, its paths and not its overhead set the time
_CLEAR, _CLEAR_SECONDS = 1.8, 0.5  # so many times is enough if the gap is this far above any noise
_LONGEST_PAUSE = 10.0  # seconds: a longer call is taken at its word
_FLAT = 1.3  # a call that took less than this many times the shortest was nearly all overhead
_QUICK_SHARE, _FEWEST_QUICK_ITEMS = 2000, 2048  # of the most items: all that a quick model is tried on
_NOTABLE_SECONDS = 0.002  # a smaller overhead is outweighed by what larger calls lose in the cache
_OVERHEAD_SHARE = 1 / 8  # of the paths' time, in a call of the best size
_EXTRAPOLATION = 8  # a call is at most this many times the largest that was tried
_MOST_ITEMS = 2**20
_ARRAY_COPIES = 3  # a call takes at least the memory of so many arrays of its normals
_WATCH_SECONDS = 0.01


@dataclass(frozen=True)
class Timing(Stored):
    """An item is a path, or for `outer` and `exact` a scenario. Drawing its normals is included."""

    call_seconds: float
    item_seconds: float
    item_bytes: float
    tile: int
    """The usual size of a call, which suits the cache."""
    largest: int
    """The largest call that was tried."""

    def call_size(self, memory: int) -> int:
        """A power of two: large enough to repay a call's overhead, and within this many bytes."""
        wanted = float(self.tile)
        if self.call_seconds > _NOTABLE_SECONDS:
            repaying = 2 * self.call_seconds / _OVERHEAD_SHARE / self.item_seconds
            wanted = max(wanted, min(repaying, _EXTRAPOLATION * self.largest, _MOST_ITEMS))
        return power_of_two(min(wanted, memory / self.item_bytes), 2)

    def seconds(self, items: float, call_size: int) -> float:
        return math.ceil(items / call_size) * self.call_seconds + items * self.item_seconds


def working_clock() -> float:
    """Seconds, less those for which this thread has waited for a processor, where Linux tells them.

    Other programs on the machine are no cost of the model's. A wait for a program of its own is.
    """
    queued = 0
    with contextlib.suppress(OSError, ValueError, IndexError):
        queued = int(Path("/proc/thread-self/schedstat").read_bytes().split()[1])
    return time.perf_counter() - queued / 1e9


@contextlib.contextmanager
def _watched(peak: list[int]) -> Iterator[None]:
    """Keeps the process's largest resident size in peak[0]."""
    process, ended = psutil.Process(), threading.Event()

    def watch() -> None:
        while not ended.wait(_WATCH_SECONDS):
            peak[0] = max(peak[0], process.memory_info().rss)

    watcher = threading.Thread(target=watch, name="scrflow-memory", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()


def _seconds(call: Callable[[int], int], size: int) -> tuple[int, float]:
    """The items that the call really had, and its time."""
    readings: list[float] = []
    while len(readings) < 2 and sum(readings) < _QUICK_SECONDS:
        started, started_working = time.perf_counter(), working_clock()
        items = call(size)
        working, passed = working_clock() - started_working, time.perf_counter() - started
        # In a quick call, reading the working clock would itself show.
        readings.append(working if passed > _QUICK_SECONDS and working > 0 else passed)
    return items, min(readings)


def measure(call: Callable[[int], int], numbers: int, most: int, memory: int, like: Timing | None = None) -> Timing:
    """Makes ever larger calls, of at most `most` items with `numbers` each, until the items' own cost shows.

    While a larger call takes hardly longer, the next one can safely be much larger still. `like` is of another
    method that takes paths. This one may reuse its memory unseen, and with the same overhead is likely as quick.
    """
    tile, before = tile_paths(numbers), psutil.Process().memory_info().rss
    peak, least_bytes = [before], max(8.0 * numbers * _ARRAY_COPIES, like.item_bytes if like else 0.0)
    enough = min(max(most // _QUICK_SHARE, _FEWEST_QUICK_ITEMS), tile)
    most = min(most, _MOST_ITEMS)

    def leap(shortest: float) -> int:
        if like and _QUICK_SECONDS < like.call_seconds / 2 < shortest < 2 * like.call_seconds:
            return min(like.largest, int(_CLEAR * like.call_seconds / like.item_seconds))
        return 0

    with _watched(peak):
        size, seconds = first = _seconds(call, 2)
        shortest, wanted, item_bytes = seconds, 8, least_bytes
        while (larger := min(max(wanted, leap(shortest)), most, int(memory / item_bytes))) >= 2 * size:
            size, seconds = _seconds(call, larger - larger % 2)
            if size <= tile and max(_CLEAR * shortest, shortest + _CLEAR_SECONDS) < seconds < _LONGEST_PAUSE:
                seconds = min(seconds, _seconds(call, size)[1])  # it may have been a pause, as for garbage collection
            shortest = min(shortest, seconds)
            # In a small call, memory that the model takes once would be mistaken for that of its items.
            item_bytes = max(least_bytes, (peak[0] - before) / max(size, tile))
            if seconds < _QUICK_SECONDS and shortest < _NOTABLE_SECONDS:
                wanted = min(size * (16 if seconds < _QUICK_SECONDS / 4 else 4), enough)
            elif seconds < min(_RESOLVED * shortest, max(_CLEAR * shortest, shortest + _CLEAR_SECONDS)):
                wanted = size * (16 if seconds < _FLAT * shortest else 4)
            else:
                break
    item_seconds = max(seconds - shortest, 0.05 * seconds) / max(size - first[0], 1)
    return Timing(max(shortest - first[0] * item_seconds, 0.0), item_seconds, item_bytes, tile, size)


def time_method(problem: Problem, stage: Stage, method: str, most: int, memory: int, like: Timing | None) -> Timing:
    """Of `outer`, or of the stage's source on calls that are shaped as the stage's will be."""
    model, state = problem.model, problem.probe.sample[0]
    policies = problem.probe.policies.get(stage.source, stage.policies)
    simulation = Simulation(
        model,
        replace(stage, state=problem.probe.state if stage.state and state else {}, policies=policies, lines=()),
        problem.seed,
    )

    def outer(size: int) -> int:
        simulation.outer(simulation.sampler.outer(model.dimension("outer"), range(size)), range(size))
        return size

    def paths(size: int) -> int:
        each = min(size, stage.paths)
        rows, model.call_sizes = size // each, {method: size}
        some = {name: np.resize(entry, rows) for name, entry in state.items()} if method in ("inner", "exact") else {}
        for _ in simulation.tiles(some, np.arange(rows, dtype=np.int64), range(each), each):
            pass
        return rows * each

    numbers = model.dimension("outer") + len(state) if method == "outer" else simulation.numbers_per_path
    sizes = model.call_sizes
    try:
        _load_kernels(simulation, method)
        return measure(outer if method == "outer" else paths, numbers, most, memory, like)
    except ModelError:  # if it is a real fault, a block will meet it and name its scenario
        return Timing(0.0, 1e-8 * numbers, 8.0 * numbers, tile_paths(numbers), 2)
    finally:
        model.call_sizes = sizes


def _load_kernels(simulation: Simulation, method: str) -> None:
    """So that compiling the sampler is not taken for the model's overhead."""
    if method == "outer":
        simulation.construct(
            method, np.ascontiguousarray(simulation.sampler.outer(simulation.model.dimension(method), range(2)))
        )
    elif method != "exact":
        name = "inner" if method == "inner" else "today"
        simulation.sampler.inner(np.zeros(1, np.int64), 0, z := np.empty((simulation.model.dimension(name), 1, 2)))
        simulation.construct(name, z)
