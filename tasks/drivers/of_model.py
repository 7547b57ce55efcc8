"""The optional parts of a model that speak of its drivers, checked."""

from collections.abc import Mapping

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.models.contract import Model


def driver_space(model: Model) -> DriverSpace | None:
    found = model.part("driver_space")
    return found if isinstance(found, DriverSpace) else None


def driver_ranges(model: Model) -> dict[str, tuple[float, float]]:
    found = model.part("driver_ranges")
    if found is None:
        raise InputError(
            f'A space-filling design needs the model to have `driver_ranges`, such as {{"rate": (0.0, 0.1)}}, and '
            f"{model.name} has none. Add it, or leave method.design out."
        )
    try:
        ranges = {str(name): (float(low), float(high)) for name, (low, high) in found.items()}
    except (AttributeError, TypeError, ValueError):
        ranges = {}
    if not ranges or not all(-np.inf < low < high < np.inf for low, high in ranges.values()):
        raise ModelError(f"{model.name}.driver_ranges must be {{name: (low, high)}}, low below high; found {found!r}.")
    return ranges


def state_at(model: Model, drivers: State, dtypes: Mapping[str, str]) -> State:
    """The state that the drivers (n,) imply. A model whose drivers are its whole state needs no `state_at`."""
    count, found = len(next(iter(drivers.values()))), drivers
    if model.has("state_at"):
        found = model.optional("state_at", {name: entry.copy() for name, entry in drivers.items()})
    elif missing := [name for name in dtypes if name not in drivers]:
        raise InputError(
            f"{model.name} has {', '.join(missing[:8])} in its state beside the drivers. Give it a method "
            "state_at(drivers), which returns the whole state that the drivers imply."
        )
    if not isinstance(found, Mapping) or set(found) != set(dtypes):
        shown = list(found) if isinstance(found, Mapping) else type(found).__name__
        raise ModelError(f"{model.name}.state_at() must return {list(dtypes)}, as outer() does; found {shown}.")
    state = {}
    for name, dtype in dtypes.items():
        entry = np.asarray(found[name])
        if entry.shape != (count,) or entry.dtype.kind not in "biuf" or not np.isfinite(entry).all():
            raise ModelError(f"{model.name}.state_at() must return {count} finite numbers as {name!r}.")
        state[name] = entry.astype(dtype)
        if not np.array_equal(state[name], entry):
            raise ModelError(
                f"{name!r} is of type {dtype} in {model.name}.outer(), and takes fractions over its range. "
                "Return it as floating-point numbers."
            )
    return state


def given_scenarios(model: Model) -> dict[str, Floats] | None:
    """Equally likely real-world values of the drivers, which take the place of the model's own distribution."""
    found = model.part("real_world_scenarios")
    if found is None:
        return None
    try:
        columns = {str(name): np.asarray(entry, dtype=np.float64) for name, entry in found.items()}
    except (AttributeError, TypeError, ValueError):
        columns = {}
    if len({c.shape for c in columns.values()}) != 1 or not all(
        c.ndim == 1 and np.isfinite(c).all() for c in columns.values()
    ):
        raise ModelError(f"{model.name}.real_world_scenarios must be {{driver: finite numbers}}, all of one length.")
    return columns


def managed(model: Model, parameter: str, value: float) -> Model:
    """The model as it stands today with a management parameter at another value."""
    found = Model(model.optional("managed", parameter, value))
    if found.value0() is None and not found.has("today"):
        raise ModelError(f"{model.name}.managed() must return a model with `value0` or `today`.")
    return found
