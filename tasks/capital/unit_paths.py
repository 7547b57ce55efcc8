"""Inner paths of a group's unit, by which valuations check its proxy."""

from functools import partial

import numpy as np

from scrflow.tasks.arrays import Floats, State, count_of
from scrflow.tasks.capital.loss import as_floats
from scrflow.tasks.capital.units import Fitted, Unit
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.errors import InputError, ModelError

_TRIAL_SCENARIOS = 256


def why_not_valued(fitted: Fitted) -> str | None:
    """The mean of its paths' losses must be the loss of their mean."""
    model = fitted.model
    if fitted.model.takes_requests or not model.has("inner"):
        return "was valued by outside software"
    drivers = Drivers.of(model)
    drawn = {name: entry[:_TRIAL_SCENARIOS] for name, entry in drivers.trial_state().items()}
    try:
        dtypes = {name: entry.dtype.name for name, entry in drawn.items()}
        state = drivers.whole_state(as_floats(drawn, fitted.loss.drivers), dtypes)
    except (InputError, ModelError):
        return "has a state that does not follow from its drivers"
    values, value0 = fitted.loss.proxy.predict(state), float(fitted.loss.value0[0])
    try:
        step, rows = 10 * (float(np.abs(values).max()) or 1.0), range(len(values))
        low, middle, high = (model.loss(state, values + side * step, value0, rows) for side in (-1, 0, 1))
        is_linear = np.abs(low + high - 2 * middle).max() <= 1e-9 * np.abs(high - low).max()
    except ModelError:
        is_linear = False
    return None if is_linear else "has a loss that is not linear in its value"


def is_beside_today(fitted: Fitted) -> bool:
    """Whether its paths take the normals of its paths from today, so that no error in today's value is left."""
    model = fitted.model
    return model.value0() is None and model.dimension("today") >= model.dimension("inner")


def dimension_of(fitted: Fitted) -> int:
    return fitted.model.dimension("today" if is_beside_today(fitted) else "inner")


def proxy_errors(unit: Unit, drivers: State, z: Floats) -> Floats:
    """(scenario, path): the group's share of the proxy's loss, less that of the path's. `z` has normals to spare."""
    if (fitted := unit.fitted) is None:
        return np.zeros(z.shape[1:])
    model, rows, value0 = fitted.model, range(count_of(drivers)), float(fitted.loss.value0[0])
    own = {name: np.full(len(rows), value) for name, value in fitted.fixed.items()}
    own |= {name: drivers[source] for name, source in unit.sources.items()}
    state = Drivers.of(model).state({name: own[name] for name in fitted.loss.drivers})

    def normals(method: str) -> tuple[Floats, partial[None]]:
        """As in a run of the unit's own, `inner` takes the last of today's."""
        drawn = z[dimension_of(fitted) - model.dimension(method) : dimension_of(fitted)]
        return (copy := drawn.copy()), partial(np.copyto, copy, drawn)

    given, refill = normals("inner")
    values = model.inner(state, given, rows, refill).sum(axis=0)
    fitted_values, step = fitted.loss.proxy.predict(state), float(np.abs(values).max()) or 1.0
    loss = model.loss(state, fitted_values, value0, rows)
    errors = (loss - model.loss(state, fitted_values + step, value0, rows))[:, None] * (values - fitted_values[:, None])
    if is_beside_today(fitted):
        given, refill = normals("today")
        today = model.today(given, rows, refill).sum(axis=0)
        errors += (loss - model.loss(state, fitted_values, value0 + step, rows))[:, None] * (today - value0)
    return np.asarray(unit.share * errors / step)
