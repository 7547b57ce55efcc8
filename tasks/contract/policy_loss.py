"""A model's optional `policy_loss`, held to the contract like its other methods."""

from typing import Any

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.contract.call import copied
from scrflow.tasks.contract.model import Model, Scenarios
from scrflow.tasks.contract.purity import VALUE, Arguments, PurityTrial, without_normals
from scrflow.tasks.sampling.samplers import Random
from scrflow.tasks.stage import MAIN_STREAM, Source

_TRIED = 5
_TOLERANCE = 1e-6  # of the amounts involved; leaves room for single precision


def policy_loss(
    model: Model, state: State, values: Floats, value0: Floats, whole: Floats, scenarios: Scenarios
) -> Floats:
    """state {name: (n,)}, values (policies, n), value0 (policies,) -> (policies, n), which must sum to `whole`."""

    def on_rows(rows: slice) -> Any:
        return model.implementation.policy_loss(copied(state, rows), values[:, rows].copy(), value0.copy())

    call = model.call("policy_loss", on_rows, scenarios, state)
    losses = call.finite(values.shape, scenario_axis=1)
    total, scale = losses.sum(axis=0), (np.abs(losses) + np.abs(values)).sum(axis=0) + np.abs(value0).sum()
    if (wrong := np.flatnonzero(np.abs(total - whole) > _TOLERANCE * scale)).size:
        row = int(wrong[0])
        problem = f"returned losses that sum to {total[row]:.8g}, but they must sum to that of loss(), {whole[row]:.8g}"
        raise call.fault(problem, row)
    return losses


def try_policy_loss(model: Model, sample: State, source: Source, seed: int) -> None:
    """On a few scenarios of the sample, valued by this source."""
    state, rows = {name: entry[:_TRIED] for name, entry in sample.items()}, range(_TRIED)
    if source == "exact":
        values = model.exact(state, rows)
    else:
        z = np.empty((model.dimension("inner"), _TRIED, 2))
        Random(seed, MAIN_STREAM).inner(np.arange(_TRIED, dtype=np.int64), 0, z)
        values = model.inner(state, z, rows, lambda: None).mean(axis=2)
    value0 = values.mean(axis=1) if (stated := model.stated_values()) is None else stated

    def function(arguments: Arguments) -> Floats:
        some = dict(arguments.state)
        own, numbers = values[:, some.pop(VALUE)], range(arguments.z.shape[1])
        whole = model.loss(some, own.sum(axis=0), float(value0.sum()), numbers)
        return policy_loss(model, some, own, value0, whole, numbers)[:, :, None]

    arguments = without_normals({**state, VALUE: np.arange(_TRIED)})
    PurityTrial(f"{model.name}.policy_loss()", function).within(arguments, function(arguments))
