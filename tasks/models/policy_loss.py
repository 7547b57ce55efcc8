"""A model's optional `policy_loss`, held to the contract like its other methods."""

from typing import Any

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.models.call import copied
from scrflow.tasks.models.contract import Model, Scenarios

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
