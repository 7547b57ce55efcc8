"""Tries a model on a few scenarios before any work starts."""

import contextlib
import functools
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, State, joined_states
from scrflow.tasks.contract.call import copied
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.purity import VALUE, Arguments, PurityTrial, passing_over_faults, stacked, without_normals
from scrflow.tasks.contract.rechecks import Rechecks, rechecking, trial_of
from scrflow.tasks.errors import ImpureModelError, ModelError
from scrflow.tasks.sampling.samplers import Random
from scrflow.tasks.stage import MAIN_STREAM, Source

# Distinct sizes, so that swapped axes show as a wrong shape.
_SCENARIOS, _PATHS = 13, 6
_FEW = 2  # scenarios, for the many workers of a model whose paths are costly
_COSTLY_SECONDS, _VERY_COSTLY_SECONDS = 0.05, 0.5  # of the sample, if that is the time of its paths and not of the call
_WIDENING, _FURTHEST = 2.0, 4.5
_TOLERANCE = 1e-6  # leaves room for single precision and for another processor's rounding


@dataclass(frozen=True)
class Probe:
    """What a model showed of itself."""

    state: dict[str, str]
    """The dtype of each entry."""
    policies: dict[Source, tuple[str, ...]]
    sample: tuple[State, Floats]
    """A few scenarios, with rough values."""
    answers: dict[str, list[float]]
    """Sample results by method. They change if the model does, even through a file that it reads unseen."""
    has_costly_paths: bool = False


def _agree(found: Floats, expected: Floats) -> bool:
    scale = float(np.abs(expected).max())
    return found.shape == expected.shape and np.allclose(found, expected, rtol=0, atol=_TOLERANCE * scale)


def changed_answers(found: dict[str, list[float]], expected: dict[str, list[float]]) -> list[str]:
    """The parts of a model whose sample results differ."""
    parts = dict.fromkeys([*expected, *found])
    return [p for p in parts if not _agree(np.array(found.get(p, [])), np.array(expected.get(p, [0.0])))]


def _policy_names(model: Model, source: Source, count: int) -> tuple[str, ...]:
    names = None if model.items else model.names("policies")
    if names is not None and len(names) == count:
        return names
    if count == 1 and (names is None or source != "inner"):
        return ("total",)
    if names is None:
        return tuple(map(str, range(count)))
    raise ModelError(f"{model.name}.{source}() returned {count} policies, but `policies` names {len(names)}.")


class _Arguments:
    """Those of each method, in any number. The first scenarios and paths are always the sample's."""

    def __init__(self, model: Model, seed: int) -> None:
        self._model, self._sampler = model, Random(seed, MAIN_STREAM)
        self.state: State = {}
        """The sample's scenarios, then any others that the model has given."""

    def _states(self, n: int) -> State:
        return {name: np.resize(entry, n) for name, entry in self.state.items()}

    def outer(self, n: int, _: int = 1) -> Arguments:
        z = self._sampler.outer(self._model.dimension("outer"), range(n))
        z[:, _SCENARIOS::2] = _further_out(z[:, _SCENARIOS::2])
        return Arguments({}, z[:, :, None])

    def valuing(self, source: Source, n: int, k: int) -> Arguments:
        if source == "exact":
            return without_normals(self._states(n))
        z = np.empty((self._model.dimension("inner" if source == "inner" else "today"), n, k))
        self._sampler.inner(np.arange(n, dtype=np.int64), 0, z)
        z[:, _SCENARIOS:, ::2] = _further_out(z[:, _SCENARIOS:, ::2])
        return Arguments(self._states(n) if source == "inner" else {}, z)

    def loss(self, value: Floats, n: int, _: int = 1) -> Arguments:
        return without_normals({**self._states(n), VALUE: np.resize(value, n)})


def _further_out(z: Floats) -> Floats:
    """A mistake may lie in a branch that only the tail takes."""
    return np.clip(_WIDENING * z, -_FURTHEST, _FURTHEST)


def _try_state_at(model: Model, drivers: State) -> None:
    """Its other mistakes are for the methods that use it to find."""

    def function(given: Arguments) -> Floats:
        return stacked(model.optional("state_at", copied(given.state, slice(None))))

    given = without_normals(drivers)
    with passing_over_faults(), contextlib.suppress(AttributeError, IndexError, TypeError, ValueError):
        PurityTrial(f"{model.name}.state_at()", function).within(given, function(given))


def _require_fall_in_own_funds(model: Model, losses: Floats, value0: float, values: Floats) -> None:
    if np.abs(losses - (value0 - values)).max() > _TOLERANCE * (abs(value0) + np.abs(values).max()):
        raise ModelError(
            f"{model.name} has `items`, so its loss is the fall in own funds, and loss() returns something else. The "
            "items' changes would not sum to the SCR. Remove loss(), and put any discounting or cash flow in the items."
        )


def _is_by_path(trial: PurityTrial, more: Callable[[int, int], Arguments], sample_seconds: float) -> bool:
    """Whether a slow sample was slow for its paths. If it was for the call, fewer paths would save nothing."""
    if sample_seconds < _COSTLY_SECONDS:
        return False
    started = time.perf_counter()
    with passing_over_faults():
        trial.function(more(_FEW, _FEW))
    return time.perf_counter() - started < sample_seconds / 4


@rechecking(is_on=False)
def probe(
    model: Model,
    sources: Collection[Source],
    seed: int,
    *,
    thorough: bool = True,
    may_be_large: bool = True,
    scenarios: int = _SCENARIOS,
) -> Probe:
    """Call once all that stages with these sources will call. If `thorough`, also require it to be pure.

    That takes two more calls of each method, and of a quick one two large calls as well, if they `may_be_large`.
    """
    arguments, rechecks = _Arguments(model, seed), Rechecks(model)
    if "inner" in sources and not model.has("inner"):  # valuations elsewhere are dear: only `scrflow check` tries them
        state = model.outer(arguments.outer(_SCENARIOS).z[:, :, 0], range(_SCENARIOS))
        drawn = {f"outer()[{name!r}]": entry.tolist() for name, entry in state.items()}
        return Probe(dict.fromkeys(state, "float64"), {"inner": ("total",)}, (state, np.empty(0)), drawn)
    model.after_call = rechecks if model.host.is_users else None

    costly: list[str] = []

    def require_pure(
        trial: PurityTrial, more: Callable[[int, int], Arguments], results: Floats, is_brief: bool
    ) -> None:
        if thorough and model.host.is_users:
            with model.host.unwarned():
                trial.beyond(more, results, may_be_large=may_be_large, is_brief=is_brief)
        elif thorough:
            trial.within(more(*results.shape[1:]), results)

    def sample(
        method: str, more: Callable[[int, int], Arguments], value0: float = 0.0, trial: PurityTrial | None = None
    ) -> Floats:
        usual, given, started = trial_of(model, method, value0), more(scenarios, _PATHS), time.perf_counter()
        results = (trial or usual).function(given)
        seconds = time.perf_counter() - started
        rechecks.remember(method, usual, given, results, seconds)
        if thorough and model.host.is_users and method in sources and _is_by_path(usual, more, seconds):
            costly.append(method)
        require_pure(trial or usual, more, results, method in costly and seconds > _VERY_COSTLY_SECONDS)
        return results

    states: list[State] = []

    def outer(given: Arguments) -> Floats:
        states.append(model.outer(given.z[:, :, 0], range(given.z.shape[1])))
        if list(states[-1]) != list(states[0]):
            found = list(states.pop())
            raise ModelError(f"{model.name}.outer() returned {found}, but at first {list(states[0])}.")
        return stacked(states[-1])

    valued = next((source for source in ("inner", "exact") if source in sources), None)
    if valued:
        sample("outer", arguments.outer, trial=PurityTrial(f"{model.name}.{model.written_as('outer')}()", outer))
        arguments.state = joined_states(states, states[0])
    policies: dict[Source, tuple[str, ...]] = (
        {"projection": model.projection_columns()} if "projection" in sources else {}
    )
    samples: dict[str, Floats] = {}
    for source in sources:
        samples[source] = sample(source, functools.partial(arguments.valuing, source))
        policies[source] = policies.get(source) or _policy_names(model, source, len(samples[source]))
    answers = {f"{source}()": samples[source].sum(axis=(0, 2)).tolist() for source in sources}
    if valued is None:
        return Probe({}, policies, ({}, np.empty(0)), answers, bool(costly))

    stated = model.value0()
    value0 = float(samples["today"].sum(axis=0).mean()) if stated is None else stated
    state, value = states[0], samples[valued].sum(axis=0).mean(axis=1)
    loss = sample("loss", functools.partial(arguments.loss, value), value0)
    if model.items:
        _require_fall_in_own_funds(model, loss.ravel(), value0, value)
    drivers = model.names("drivers") or tuple(state)
    if unknown := [name for name in drivers if name not in state]:
        outer_name = model.written_as("outer")
        raise ModelError(f"{model.name}.drivers lists {unknown}, but {outer_name}() returns only {list(state)}.")
    if thorough and model.host.is_users and model.has("state_at"):
        _try_state_at(model, {name: state[name] for name in drivers})
    of_state = {f"outer()[{name!r}]": entry.astype(np.float64).tolist() for name, entry in state.items()}
    answers = {"value0": [value0], **of_state, **answers, "loss()": loss.ravel().tolist()}
    kinds = {name: entry.dtype.name for name, entry in state.items()}
    return Probe(kinds, policies, (state, value), answers, bool(costly))


def differences(
    model: Model, sources: Collection[Source], seed: int, expected: dict[str, list[float]], *, is_brief: bool
) -> list[str]:
    """The parts in which another copy of a model does not give the `expected` answers, or if brief their first few."""
    found = probe(model, sources, seed, thorough=False, scenarios=_FEW if is_brief else _SCENARIOS).answers
    if is_brief:
        found = {part: first + expected.get(part, [])[len(first) :] for part, first in found.items()}
        if model.value0() is None:  # these rest on all the sample's paths from today
            found |= {part: expected[part] for part in ("value0", "loss()") if part in expected}
    return changed_answers(found, expected)


def require_unmoved_by_first_calls(
    build: Callable[[], Model], sources: Collection[Source], seed: int, expected: dict[str, list[float]]
) -> None:
    """What a model keeps from its first call is the same in every later one, so it takes a second copy to show it."""
    probe(model := build(), sources, seed + 1, thorough=False)
    parts = differences(model, sources, seed, expected, is_brief=False)
    if parts and not differences(build(), sources, seed, expected, is_brief=False):
        raise ImpureModelError(
            f"{model.name} gave other results in {parts[0]} once its first call had other scenarios and paths. A model "
            "must not keep what it works out from a call's arguments, such as a correction to their mean: work that "
            "out when the model is built."
        )
