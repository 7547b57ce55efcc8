"""A model's optional `policy_loss`, held to the contract like its other methods."""

from typing import Any

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.models.contract import Model, Scenarios

_TOLERANCE = 1e-6  # of the amounts involved; leaves room for single precision


def policy_loss(
    model: Model, state: State, values: Floats, value0: Floats, whole: Floats, scenarios: Scenarios
) -> Floats:
    """state {name: (n,)}, values (policies, n), value0 (policies,) -> (policies, n), which must sum to `whole`."""

    def call(rows: slice) -> Any:
        given = {name: entry[rows].copy() for name, entry in state.items()}
        return model.implementation.policy_loss(given, values[:, rows].copy(), value0.copy())

    found = model._call("policy_loss", call, scenarios, state)
    losses = model._array("policy_loss", found, values.shape, call, scenarios, state).astype(np.float64)
    model._require_finite("policy_loss", losses.T, call, scenarios, state)
    total, scale = losses.sum(axis=0), (np.abs(losses) + np.abs(values)).sum(axis=0) + np.abs(value0).sum()
    if (wrong := np.flatnonzero(np.abs(total - whole) > _TOLERANCE * scale)).size:
        row = int(wrong[0])
        problem = f"returned losses that sum to {total[row]:.8g}, but they must sum to that of loss(), {whole[row]:.8g}"
        raise model._fault("policy_loss", problem, call, scenarios, state, row)
    return losses
