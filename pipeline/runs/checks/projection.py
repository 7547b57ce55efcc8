"""What the table [orsa] adds to a job's cost, from timings of the model's `step` and `inner`."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import get_args

import numpy as np

from scrflow.pipeline.questions.orsa.stages import OrsaPlan, planned_stages, work_of
from scrflow.pipeline.runs.checks.values import paced
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.contract.ageing import Ageing
from scrflow.tasks.orsa.draws import RowDraws, value_of
from scrflow.tasks.orsa.fitting import Fitted

_SECONDS = 0.15
_MOST_PATHS, _ROW_PATHS = 2**14, 64
# As measured, on models with 3 to 17 entries of the state:
_PROXY_SECONDS, _ENTRY_SECONDS = 3e-8, 1e-8  # of the proxy that follows a step, and more for each entry
_FIT_SECONDS = 0.007  # of one year's fit, for each entry
_BLOCK_SECONDS = 0.007  # to begin, store and reduce

_WAIT_SECONDS = 0.3  # a rough allowance for the workers' wait between two stages


@dataclass(frozen=True)
class ProjectionCosts:
    inner_paths: int
    steps: int
    core_seconds: float
    useful_cores: int


def _seconds_each(attempt: Callable[[int], object]) -> float:
    """For one path, in the call that made the best use of its time."""
    found = []

    def timed(size: int) -> None:
        started = time.perf_counter()
        attempt(size)
        found.append((time.perf_counter() - started) / size)

    paced(timed, _MOST_PATHS, _SECONDS)
    return min(found)


def _draws(rows: int) -> RowDraws:
    return RowDraws(0, "check/timing", np.arange(rows, dtype=np.int64))


def _inner_seconds(ageing: Ageing, year: int) -> float:
    def attempt(size: int) -> None:
        rows = max(size // _ROW_PATHS, 1)
        value_of(ageing.starts(rows), year, range(size // rows), _draws(rows), ageing)

    return _seconds_each(attempt)


def _step_seconds(ageing: Ageing, *, pricing: bool) -> float:
    def attempt(size: int) -> None:
        ageing.step(ageing.starts(size), _draws(1).normals(ageing.dimension, size)[:, 0], 0, pricing=pricing)

    return _seconds_each(attempt)


def projection_costs(plan: OrsaPlan) -> ProjectionCosts:
    """A path is timed from today, so the shorter ones of later years make this a little high."""
    ageing, work = plan.ageing, work_of(plan)
    step = _step_seconds(ageing, pricing=plan.margin is not None)  # a risk margin takes most of the steps
    step += _PROXY_SECONDS + _ENTRY_SECONDS * len(ageing.start)
    blocks = [stage.block_count for stage in planned_stages(plan)]
    fits = sum(len(plan.years_of(fitted)) for fitted in get_args(Fitted))
    seconds = work.inner_paths * _inner_seconds(ageing, 0) + work.steps * step + sum(blocks) * _BLOCK_SECONDS
    seconds += fits * len(ageing.start) * _FIT_SECONDS
    cores = power_of_two(seconds / (len(blocks) * _WAIT_SECONDS), 1, max(blocks))
    return ProjectionCosts(work.inner_paths, work.steps, seconds, cores)
