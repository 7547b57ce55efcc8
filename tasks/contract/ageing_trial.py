"""Tries a model that ages in every year of its run-off, before any work starts."""

from collections.abc import Iterator

import numpy as np

from scrflow.tasks.arrays import Floats, count_of
from scrflow.tasks.contract.ageing import Ageing, cash_flow_of, discount_of
from scrflow.tasks.contract.ageing_parts import CONTRACT, DISCOUNT, Entries
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.purity import Arguments, PurityTrial, stacked
from scrflow.tasks.contract.rechecks import rechecking
from scrflow.tasks.errors import InputError
from scrflow.tasks.sampling.samplers import Random

_SCENARIOS, _PATHS = 7, 4  # distinct, so that swapped axes show as a wrong shape
_SAME_LOSS = 1e-6  # of the amounts involved; leaves room for single precision


def _why_not_here(model: Model) -> str | None:
    """For a model that is not run in Python, or is not one model."""
    if model.takes_requests:
        return "Outside software cannot age yet: it is asked only for values a year from today, and for no later state."
    if model.given:
        return "Valuations from files cannot age yet: they hold only values a year from today, and no later state."
    if not model.host.is_users and model.has("joined_units"):
        return "A group cannot age yet: its units' stores hold only their first year. Project each unit on its own."
    return None


def _ageing_of(model: Model) -> Ageing:
    if reason := _why_not_here(model):
        raise InputError(f"[orsa]: {reason} Remove the table, or use a model that ages.")
    ageing = Ageing(model)
    if (lack := ageing.model.why_not_ageing) is None:
        return ageing
    if not model.host.is_users:
        raise InputError(
            f"[orsa] needs a model that ages, and {model.name} does not. Use life-insurer or a model of your own. "
            f"{CONTRACT}"
        )
    raise InputError(f"[orsa] needs a model that ages, and {model.name} {lack}. {CONTRACT}")


def walk(ageing: Ageing, seed: int, count: int, *, pricing: bool = False) -> Iterator[Entries]:
    """The states of so many paths, today and at the end of each year of the run-off."""
    sampler, state = Random(seed, "trial"), ageing.starts(count)
    yield state
    for year in range(ageing.years):
        z = sampler.outer(ageing.dimension, range(year * count, (year + 1) * count))
        yield (state := ageing.step(state, z, year, pricing=pricing))


def _normals(seed: int, dimension: int, count: int, paths: int) -> Floats:
    z = np.empty((dimension, count, paths))
    Random(seed, "trial").inner(np.arange(count, dtype=np.int64), 0, z)
    return z


def _require_pure(ageing: Ageing, state: Entries, year: int, seed: int, *, pricing: bool) -> None:
    def step(given: Arguments) -> Floats:
        return stacked(ageing.step(dict(given.state), given.z[:, :, 0], year, pricing=pricing))

    def inner(given: Arguments) -> Floats:
        return ageing.inner(dict(given.state), given.z, year)[None]

    for method, dimension, paths in ((step, ageing.dimension, 1), (inner, ageing.inner_dimension, _PATHS)):
        given = Arguments(state, _normals(seed, dimension, _SCENARIOS, paths))
        measure = " under pricing" if pricing and method is step else ""
        PurityTrial(f"{ageing.name}.{method.__name__}() in year {year}{measure}", method).within(given, method(given))


def _require_all_valued(ageing: Ageing, state: Entries, year: int, seed: int) -> None:
    """No entry that `valued` leaves out may change the value, or what the next year brings."""
    z, later = (
        _normals(seed, ageing.dimension, _SCENARIOS, 1),
        _normals(seed, ageing.inner_dimension, _SCENARIOS, _PATHS),
    )

    def results(given: Entries) -> Floats:
        after = ageing.step(given, z[:, :, 0], year)
        ahead = [discount_of(after) / discount_of(given), cash_flow_of(after)]
        ahead += [after[name] for name in ageing.valued if name != DISCOUNT]
        return np.array([ageing.inner(given, later, year).mean(axis=1), *ahead])

    before = results(state)
    for name in (name for name in state if name not in ageing.valued):
        gaps = np.abs(results(state | {name: np.roll(state[name], 1)}) - before).max(axis=1)
        if (gaps > _SAME_LOSS * np.abs(before).max(axis=1)).any():
            raise InputError(f"{ageing.name}.valued leaves out {name!r}, on which later cash flows depend. Add it.")


def _require_loss_of_contract(ageing: Ageing, state: Entries, values: Floats, value0: float) -> None:
    """Or today's SCR and the projected ones would measure different things."""
    model, worth = ageing.model, discount_of(state) * (values + cash_flow_of(state))
    found = model.loss(state, values, value0, range(count_of(state)))
    if np.abs(found - (value0 - worth)).max() > _SAME_LOSS * (abs(value0) + np.abs(worth).max()):
        raise InputError(
            f"[orsa] takes each year's loss to be value0 - discount (value + cash_flow), and {model.name}.loss() "
            "returns something else. Remove loss(), and let inner() give the value to shareholders, in which a "
            "liability is negative."
        )


@rechecking(is_on=False)
def require_ageing(model: Model, seed: int) -> dict[str, list[float]]:
    """Refuse a model that does not age, or fails to in some year under either measure.

    Returns sample results by label, with a number for each year. They change if the model does.
    """
    ageing = _ageing_of(model)
    years, is_users = ageing.years, model.host.is_users
    answers = {"unhedgeable": [float(len(ageing.unhedgeable)), *map(float, ageing.unhedgeable)]}
    z = _normals(seed, ageing.inner_dimension, _SCENARIOS, _PATHS)
    for pricing in (False, True):
        states, measure = list(walk(ageing, seed, _SCENARIOS, pricing=pricing)), " under pricing" if pricing else ""
        values = [ageing.inner(state, z, year).mean(axis=1) for year, state in enumerate(states)]
        answers |= {f"step()[{name!r}]{measure}": [float(s[name].sum()) for s in states] for name in ageing.start}
        answers[f"inner() by year{measure}"] = [float(value.sum()) for value in values]
        if not is_users:
            continue
        for year in sorted({min(1, years - 1), years // 2, years - 1}):
            _require_pure(ageing, states[year], year, seed, pricing=pricing)
            _require_all_valued(ageing, states[year], year, seed)
        if not pricing and model.items is None:  # with items, the first year's trial has required it
            _require_loss_of_contract(ageing, states[1], values[1], float(values[0].mean()))
    return answers
