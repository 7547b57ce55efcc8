"""Rows of a first hand-off that show whether the software reads its scenario file as it should."""

import numpy as np

from scrflow.tasks.actuarial.scenarios.source import ScenarioSource
from scrflow.tasks.arrays import Floats
from scrflow.tasks.outside.rows import CheckKind, Rows
from scrflow.tasks.outside.trend import evenly

_REPEATS, _FOR_AN_INDEX = 16, 6


def first_checks(source: ScenarioSource, rows: Rows, *, by_hand: bool) -> tuple[Rows, list[tuple[int, CheckKind]]]:
    """Each comes with the one of the `rows` that it is about, and has that row's path.

    A person may give the software another file, and a row's repeat in another place then gets another value. Software
    that rebases an index gives the same value when only the driver of that index has moved.
    """
    repeated = evenly(np.arange(len(rows)), _REPEATS) if by_hand else np.arange(0)
    parts, about = [rows.take(repeated)], list[tuple[int, CheckKind]]((row, "repeat") for row in repeated.tolist())
    ranges = source.space.known_ranges
    for column, driver in enumerate(source.space.base):
        if driver in source.bindings.indices.values() and driver in ranges and driver not in source.space.fixed:
            moved = rows.take(origins := evenly(np.arange(len(rows)), _FOR_AN_INDEX))
            low, high = ranges[driver]
            is_low = moved.inputs[:, column] < (low + source.space.base[driver]) / 2
            moved.inputs[:, column] = np.where(is_low, high, low)
            parts.append(moved)
            about += [(row, "index") for row in origins.tolist()]
    return Rows.joined(parts), about


def rounding(source: ScenarioSource, values: Floats) -> float:
    """A change of these values that may come from the last digits of the file alone."""
    return min(10.0 ** (3 - source.layout.digits), 1e-4) * float(np.abs(values).max())
