"""Asks outside software for rows that differ in one driver and share their seed, to find a driver that it ignores."""

from collections.abc import Callable, Sequence

import numpy as np

from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.runs.checks.values import Finding
from scrflow.pipeline.runs.doubts import idle_warnings
from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.software import Software
from scrflow.tasks.drivers.idle import wide_scenarios
from scrflow.tasks.outside.rows import Rows, seeds_at

_DRAWN = 1024
_TRIALS = ((1, 1), (12, 2))  # scenarios and paths: first the base, which clears most drivers, and then stressed ones

Ask = Callable[[Rows], Floats | str]
"""The software's values, or why there are none."""


def _rows(points: Floats, ends: Floats, columns: Sequence[int], paths: int, seed: int) -> Rows:
    """Each of the `points` (scenario, driver), followed by itself with each of these columns at each of its `ends`."""
    inputs = points[:, None].repeat(1 + 2 * len(columns), axis=1)
    for place, column in enumerate(columns):
        inputs[:, 1 + 2 * place : 3 + 2 * place, column] = ends[column]
    seeds = seeds_at(seed, "check/drivers", np.arange(len(points))).repeat(inputs.shape[1])
    return Rows(inputs.reshape(len(seeds), -1), np.full(len(seeds), paths), seeds)


def try_drivers(problem: Problem, software: Software, ask: Ask) -> Finding:
    requested = problem.drivers.requested
    names, ranges = list(requested.base), requested.known_ranges
    drawn = requested.within_ranges(wide_scenarios(problem.model, _DRAWN))
    ends = np.column_stack([drawn.min(axis=0), drawn.max(axis=0)])
    for column, name in enumerate(names):
        if not np.ptp(ends[column]) and name in ranges:  # a management parameter
            ends[column] = ranges[name]
    points = np.vstack([list(requested.base.values()), drawn[::2]])
    suspects = [column for column in range(len(names)) if np.ptp(ends[column])]
    for count, paths in _TRIALS:
        paths = 1 if software.deterministic else max(paths, software.min_paths)
        if isinstance(values := ask(_rows(points[:count], ends, suspects, paths, problem.seed)), str):
            return Finding("drivers", "skipped", "the software failed on rows with a driver at the end of its range")
        values = values.reshape(count, -1)
        is_same = (values[:, 1:] == values[:, :1]).reshape(count, -1, 2).all(axis=(0, 2))
        if not (suspects := [column for column, same in zip(suspects, is_same, strict=True) if same]):
            return Finding("drivers", "passed", "each one, changed alone with the same seed, changed the value")
    evidence = f"in {count} scenarios the software gave the same value at both ends of the range"
    (warning,) = idle_warnings([names[column] for column in suspects], evidence, "Check that it reads that column.")
    return Finding("drivers", "warning", warning)
