"""Tries a model on a few scenarios before any work starts."""

import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.errors import ModelError
from scrflow.tasks.models.contract import Model
from scrflow.tasks.sampling.samplers import Random
from scrflow.tasks.stage import MAIN_STREAM, Source

# Distinct sizes, so that swapped axes show as a wrong shape.
_SCENARIOS, _PATHS = 13, 6
_FEWER_SCENARIOS, _FEWER_PATHS = 5, 4
_TOLERANCE = 1e-6  # leaves room for single precision and for another processor's rounding


@dataclass(frozen=True)
class Probe:
    """What a model showed of itself."""

    state: dict[str, str]
    """The dtype of each entry."""
    drivers: tuple[str, ...]
    policies: dict[Source, tuple[str, ...]]
    sample: tuple[State, Floats]
    """A few scenarios, with rough values."""
    answers: dict[str, list[float]]
    """Sample results by method. They change if the model does, even through a file that it reads unseen."""


def _agree(found: Floats, expected: Floats) -> bool:
    scale = float(np.abs(expected).max())
    return found.shape == expected.shape and np.allclose(found, expected, rtol=0, atol=_TOLERANCE * scale)


def changed_answers(found: dict[str, list[float]], expected: dict[str, list[float]]) -> list[str]:
    """The parts of a model whose sample results differ."""
    parts = dict.fromkeys([*expected, *found])
    return [p for p in parts if not _agree(np.array(found.get(p, [])), np.array(expected.get(p, [0.0])))]


def _require_pure(model: Model, method: str, call: Callable[[int, int], Floats]) -> Floats:
    """`call(scenarios, paths)` gives (anything, scenario, path)."""
    whole = call(_SCENARIOS, _PATHS)
    part = call(_FEWER_SCENARIOS, _FEWER_PATHS)
    if len(part) == len(whole) and all(map(_agree, part, whole[:, :_FEWER_SCENARIOS, :_FEWER_PATHS])):
        return whole
    if not _agree(call(_SCENARIOS, _PATHS), whole):
        raise ModelError(
            f"{model.name}.{method}() gave two different results for the same arguments. A model must not "
            "draw random numbers or remember earlier calls: take all randomness from z."
        )
    raise ModelError(
        f"{model.name}.{method}() mixes scenarios or paths: one's result changed when others were left out. "
        "They arrive in tiles of any size, so look for a mean, sum, sort or index along the wrong axis."
    )


def _policy_names(model: Model, source: Source, count: int) -> tuple[str, ...]:
    names = model.names("policies")
    if names is not None and len(names) == count:
        return names
    if count == 1 and (names is None or source != "inner"):
        return ("total",)
    if names is None:
        return tuple(map(str, range(count)))
    raise ModelError(f"{model.name}.{source}() returned {count} policies, but `policies` names {len(names)}.")


def probe(model: Model, sources: Collection[Source], seed: int, *, thorough: bool = True) -> Probe:
    """Try all that stages with these sources will call. If `thorough`, also require it to be pure."""
    sampler = Random(seed, MAIN_STREAM)

    def sample(method: str, call: Callable[[int, int], Floats]) -> Floats:
        return _require_pure(model, method, call) if thorough else call(_SCENARIOS, _PATHS)

    states: dict[int, State] = {}

    def outer(n: int, _: int) -> Floats:
        states[n] = model.outer(sampler.outer(model.dimension("outer"), range(n)), range(n))
        return np.array(list(states[n].values()), dtype=np.float64)[:, :, None]

    def paths(source: Source, n: int, k: int) -> Floats:
        if source == "exact":
            return model.exact(states[n], range(n))[:, :, None]
        z = np.empty((model.dimension("inner" if source == "inner" else "today"), n, k))

        def fill() -> None:
            sampler.inner(np.arange(n, dtype=np.int64), 0, z)

        fill()
        return (
            model.inner(states[n], z, range(n), fill) if source == "inner" else model.today(z, range(n), fill, source)
        )

    valued = next((source for source in ("inner", "exact") if source in sources), None)
    samples = {"outer": sample("outer", outer)} if valued else {}
    policies: dict[Source, tuple[str, ...]] = (
        {"projection": model.projection_columns()} if "projection" in sources else {}
    )
    for source in sources:
        samples[source] = sample(source, functools.partial(paths, source))
        policies[source] = policies.get(source) or _policy_names(model, source, len(samples[source]))
    answers = {f"{source}()": samples[source].sum(axis=(0, 2)).tolist() for source in sources}
    if valued is None:
        return Probe({}, (), policies, ({}, np.empty(0)), answers)

    stated = model.value0()
    value0 = float(samples["today"].sum(axis=0).mean()) if stated is None else stated
    state, value = states[_SCENARIOS], samples[valued].sum(axis=0).mean(axis=1)
    loss = sample("loss", lambda n, _: model.loss(states[n], value[:n], value0, range(n))[None, :, None])
    drivers = model.names("drivers") or tuple(state)
    if unknown := [name for name in drivers if name not in state]:
        raise ModelError(f"{model.name}.drivers lists {unknown}, but outer() returns only {list(state)}.")
    of_state = {f"outer()[{name!r}]": entry.astype(np.float64).tolist() for name, entry in state.items()}
    answers = {"value0": [value0], **of_state, **answers, "loss()": loss.ravel().tolist()}
    return Probe({name: entry.dtype.name for name, entry in state.items()}, drivers, policies, (state, value), answers)
