"""Finds the drivers of a model that move neither its value nor its loss, by changing each alone on the same paths."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, State, count_of, joined_states
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.drivers import Drivers

ValuesOf = Callable[[State, Integers], Floats]
"""From a state and its scenarios' numbers to (anything, scenario). Scenarios with one number share their paths."""

TRIAL_SIZES = (4, 64, 2048)
"""Scenarios. A driver that has moved the value is not tried again, so a sound model seldom meets the last."""

_WIDENING, _FURTHEST = 2.0, 5.0  # a driver may act only in the tail
_MOST_NUMBERS = 2**20
_ROUNDING = 1e-12
_POINTS, _STEP, _SPARE_DIRECTIONS, _OWN_SLOPE = 8, 1e-5, 4, 1e-3
_CORRELATION_ERRORS = 4


def wide_scenarios(model: Model, count: int) -> State:
    """Every other one is twice as far out as in the real world."""
    dimension, random, parts = model.dimension("outer"), np.random.default_rng(0), []
    step = max(_MOST_NUMBERS // dimension, 2)
    for rows in (range(count)[start : start + step] for start in range(0, count, step)):
        z = random.standard_normal((dimension, len(rows)))
        z[:, ::2] = np.clip(_WIDENING * z[:, ::2], -_FURTHEST, _FURTHEST)
        parts.append(model.outer(z, rows))
    return joined_states(parts, parts[0])


def _other_values(model: Model, state: State, names: Sequence[str]) -> State:
    """Those of the next scenario, or for a management parameter the ends of its range. A constant has none."""
    others = {name: np.roll(state[name], 1) for name in names if (state[name] != state[name][0]).any()}
    drivers = Drivers.of(model)
    ranges = drivers.ranges if drivers.has_ranges else {}
    fixed = [name for name in names if name in ranges and name not in others and state[name].dtype.kind == "f"]
    return others | {name: np.resize(ranges[name], count_of(state)) for name in fixed}


def _unmoving(value: ValuesOf, state: State, others: State) -> Iterator[str]:
    """The entries whose `others` values change no result."""
    count, names = count_of(state), list(others)
    numbers, step = np.arange(count, dtype=np.int64), max(_MOST_NUMBERS // (count * len(state)), 1)
    for some in (names[start : start + step] for start in range(0, len(names), step)):
        changed = joined_states([state, *({**state, name: others[name]} for name in some)], state)
        found = value(changed, np.tile(numbers, 1 + len(some))).reshape(-1, 1 + len(some), count)
        is_same = np.abs(found[:, 1:] - found[:, :1]) <= _ROUNDING * np.abs(found[:, :1])
        yield from (name for place, name in enumerate(some) if is_same[:, place].all())


def _summaries(model: Model, state: State, unused: Sequence[str], drivers: Sequence[str]) -> set[str]:
    """The `drivers` that tell of entries which are used, as a fund's return tells of its level. A proxy needs them."""
    used = [name for name in state if name not in unused and (state[name] != state[name][0]).any()]
    if not used:
        return set()
    dimension, directions, random = model.dimension("outer"), len(used) + _SPARE_DIRECTIONS, np.random.default_rng(1)
    found, smooth = set(), set()
    for _ in range(_POINTS):
        point, steps = random.standard_normal((dimension, 1)), _STEP * random.standard_normal((dimension, directions))
        ends = model.outer(np.hstack([point + steps, point - steps]), range(2 * directions))
        slopes = {name: np.subtract(*np.split(entry.astype(np.float64), 2)) for name, entry in ends.items()}
        smooth |= {name for name, slope in slopes.items() if slope.any()}
        span = np.array([slopes[name] / (np.linalg.norm(slopes[name]) or 1.0) for name in used]).T
        for name in drivers:
            rest = slopes[name] - span @ np.linalg.lstsq(span, slopes[name], rcond=_OWN_SLOPE**2)[0]
            if np.linalg.norm(rest) < _OWN_SLOPE * np.linalg.norm(slopes[name]):
                found.add(name)
    # An entry that moves in steps, such as the flag of an event, has no slope to compare.
    for name in (name for name in drivers if (state[name] != state[name][0]).any()):
        for other in (other for other in used if not smooth.issuperset((name, other))):
            if abs(np.corrcoef(state[name], state[other])[0, 1]) > _CORRELATION_ERRORS / count_of(state) ** 0.5:
                found.add(name)
    return found


def idle_drivers(
    model: Model, drivers: Sequence[str], value: ValuesOf, has_time: Callable[[float], bool]
) -> list[str] | None:
    """None if it cannot tell in time. `has_time` is asked before each larger trial, with its size in scenarios."""
    state = wide_scenarios(model, TRIAL_SIZES[0])
    kinds, is_implied = {name: entry.dtype.name for name, entry in state.items()}, Drivers.of(model).has_state_at

    def value_of(entries: State, numbers: Integers) -> Floats:
        return value(Drivers.of(model).whole_state(entries, kinds) if is_implied else entries, numbers)

    suspects = list(drivers if is_implied else state)
    for count in TRIAL_SIZES:
        if count > count_of(state):
            if not has_time(count * (1 + len(suspects))):
                return None
            state = wide_scenarios(model, count)
        free = {name: state[name] for name in drivers} if is_implied else state
        others = _other_values(model, free, suspects)
        unmoving = set(_unmoving(value_of, free, others))
        suspects = [name for name in suspects if name in unmoving or name not in others]
        if set(suspects).isdisjoint(drivers):
            return []
    idle = [name for name in drivers if name in unmoving]
    summaries = _summaries(model, state, suspects, idle) if idle and not is_implied else set()
    return [name for name in idle if name not in summaries]
