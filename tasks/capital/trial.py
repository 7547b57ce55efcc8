"""What a model shows of its loss, on a few real-world scenarios."""

from collections.abc import Collection, Sequence

import numpy as np

from scrflow.tasks.arrays import Floats, State, count_of
from scrflow.tasks.capital.loss import as_floats
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.drivers.ties import tied_drivers
from scrflow.tasks.errors import InputError, ModelError

_VALUE_STEP = 1e-6  # relative: enough to show the sign of a slope
_TRIAL_GAP = 0.01  # relative, from today's value, so that a factor on the difference shows
_SAME_LOSS = 1e-6  # relative: leaves room for a state_at() that rounds otherwise than outer()


def direction(model: Model, state: State, values: Floats, value0: float) -> float:
    """1 if more value is better, as with own funds, and -1 if it is worse, as with a liability."""
    rows, raised = range(len(values)), values + _VALUE_STEP * (np.abs(values).max() or 1.0)
    rise = model.loss(state, raised, value0, rows) - model.loss(state, values, value0, rows)
    return -1.0 if rise.sum() > 0 else 1.0


def _replaced(state: State, name: str, source: State) -> State:
    """With one entry as `source` has it, or without it."""
    others = {key: entry for key, entry in state.items() if key != name}
    return others | {name: source[name]} if name in source else others


def _require_untied(model: Model, risks: Collection[Sequence[str]], asker: str) -> None:
    """The state of a model that ages holds the year's results beside their causes."""
    if model.is_from_ageing("outer") and (tied := tied_drivers(model, risks)):
        raise InputError(
            f"{asker}: each risk must be able to move while the others are held, and {model.name}.step() ties "
            f"{', '.join(tied[:8])} together. List the entries that are risks in the model's `drivers`, and give it a "
            "method state_at(drivers), which returns the whole state a year on that they imply."
        )


def require_loss_of_drivers(
    model: Model, names: tuple[str, ...], value: float, asker: str, risks: Collection[Sequence[str]] | None = None
) -> None:
    """The drivers alone must give the loss that the whole state gives. `value` is any that the model could have.

    `risks` are the drivers that move together. Otherwise each moves alone.
    """
    if not model.has("outer"):
        return
    _require_untied(model, risks or [(name,) for name in names], asker)
    drivers = Drivers.of(model)
    state = drivers.trial_state()
    rows = range(count_of(state))
    values = np.full(len(rows), value + _TRIAL_GAP * (abs(value) or 1.0))
    expected = model.loss(state, values, value, rows)

    def is_same(other: State) -> bool:
        try:
            found = model.loss(other, values, value, rows)
        except ModelError:
            return False
        return np.allclose(found, expected, rtol=0, atol=_SAME_LOSS * np.abs(expected).max())

    implied = drivers.state(as_floats(state, names))
    if is_same(implied):
        return
    needed = [name for name in state if not is_same(_replaced(state, name, implied))]
    lacking = ", ".join([name for name in needed if name not in names][:8])
    outer = model.written_as("outer")
    if not lacking:
        remedy = f"it cannot take {', '.join(needed or names)} as fractions, which lie between the base and a scenario"
    elif drivers.has_state_at:
        remedy = (
            f"its state_at() does not give the {lacking} that {outer}() gives. Correct it, or add them to `drivers`"
        )
    else:
        remedy = (
            f"it also needs {lacking}. The model lacks a method state_at(drivers), which returns the whole state that "
            "the drivers imply. Give it one, or add those entries to its `drivers`"
        )
    raise InputError(f"{asker}: the loss of {model.name} must follow from its drivers alone, and {remedy}.")
