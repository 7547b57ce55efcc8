"""What a projection needs of its job and its model, checked before any work."""

from collections.abc import Mapping, Sequence

import numpy as np

from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.questions.orsa.stages import OrsaPlan
from scrflow.pipeline.schema.balance_sheet import BalanceSheetTable
from scrflow.pipeline.schema.orsa import OrsaTable
from scrflow.pipeline.schema.tables import suggest
from scrflow.tasks.capital.reported import Adjustments
from scrflow.tasks.contract.ageing import CASH_FLOW, DISCOUNT, Ageing
from scrflow.tasks.contract.ageing_trial import require_ageing
from scrflow.tasks.errors import InputError
from scrflow.tasks.orsa.policy import Policy
from scrflow.tasks.orsa.scenarios import FURTHEST, normals_reaching
from scrflow.tasks.sampling.samplers import Random

_LEVELS = 0.9, 0.9999
_DIMENSION_LIMIT = 200
_TRIAL_PATHS = 8


def _require_entry(ageing: Ageing, name: str, key: str) -> None:
    if name not in ageing.start:
        raise InputError(f'{key}: the state of {ageing.name} has no "{name}". {suggest(name, ageing.start, "entries")}')


def _check_rule(ageing: Ageing, name: str, points: list[list[float]], key: str) -> None:
    """A rule's entry must keep its value for a year, and must do something."""
    _require_entry(ageing, name, key)
    limits, values = ageing.model.part("limits") if not ageing.model.host.is_users else None, [v for _, v in points]
    if limits and name not in limits:
        raise InputError(f"{key}: the management of {ageing.name} sets only {', '.join(limits)}.")
    if limits and (wrong := [value for value in values if not limits[name][0] <= value <= limits[name][1]]):
        raise InputError(
            f"{key}: the values must lie within {limits[name][0]:g} to {limits[name][1]:g}; found {wrong[0]:g}. Each "
            "pair is a ratio and then a value, both as fractions."
        )
    z = Random(0, "trial").outer(2 * ageing.dimension, range(_TRIAL_PATHS)).reshape(2, ageing.dimension, -1)
    given = np.resize([min(values), max(values)], _TRIAL_PATHS)
    state = ageing.step(ageing.starts(_TRIAL_PATHS), z[0], 0) | {name: given}
    is_kept = all(np.array_equal(ageing.step(state, z[1], 1, pricing=p)[name], given) for p in (False, True))
    if name in (DISCOUNT, CASH_FLOW) or not is_kept:
        raise InputError(
            f'{key}: {ageing.name}.step() changes "{name}", so it is no management parameter. A rule sets an entry of '
            "the state that step() returns as it got it."
        )
    if name not in ageing.valued:
        raise InputError(f'{key}: {ageing.name}.valued leaves out "{name}", and the proxies must follow it. Add it.')


def _scenario(
    ageing: Ageing, years: Sequence[Mapping[str, float] | list[float]], count: int, key: str
) -> list[list[float]]:
    """The normals (year, row)."""
    state, found = ageing.starts(1), []
    for year, given in enumerate([*years, *[{}] * (count - len(years))]):
        where = f"{key}, year {year + 1}"
        if isinstance(given, Mapping):
            for name in given:
                _require_entry(ageing, name, where)
            z = normals_reaching(ageing, state, year, given)
            if z is None:
                usual = ageing.step(state, np.zeros((ageing.dimension, 1)), year)
                raise InputError(
                    f"{where}: no year within {FURTHEST:g} standard deviations gives these values. With normals of "
                    f"zero they are {', '.join(f'{name} = {usual[name][0]:.6g}' for name in given)}."
                )
        elif len(z := np.array(given)) != ageing.dimension or np.linalg.norm(z) > FURTHEST:
            raise InputError(
                f"{where}: expected the {ageing.dimension} normals of {ageing.name}.step(), together within "
                f"{FURTHEST:g} standard deviations; found {given}."
            )
        state = ageing.step(state, z[:, None], year)
        found.append(z.tolist())
    return found


def _check_the_model(ageing: Ageing, table: OrsaTable) -> None:
    if table.years >= ageing.years:
        raise InputError(
            f"orsa.years: {ageing.name} has run off after {ageing.years} years, and then has no SCR and no ratio. "
            f"Project at most {ageing.years - 1}; found {table.years}."
        )
    if ageing.dimension > _DIMENSION_LIMIT:
        raise InputError(
            f"[orsa]: {ageing.name}.step() takes {ageing.dimension:,} normals, and the limit is {_DIMENSION_LIMIT}."
        )
    if table.risk_margin and not ageing.unhedgeable:
        raise InputError(
            f"orsa.risk_margin: {ageing.name} has nothing unhedgeable, and the risk margin pays only for that. List "
            "those rows of step()'s normals in `unhedgeable`, or remove the key."
        )


def plan_orsa(problem: Problem, table: OrsaTable, balance_sheet: BalanceSheetTable | None) -> OrsaPlan:
    answers = require_ageing(problem.model, problem.seed)
    ageing, own_funds = Ageing(problem.model), problem.own_funds
    _check_the_model(ageing, table)
    if not _LEVELS[0] <= problem.level <= _LEVELS[1]:
        raise InputError(f"risk.level: [orsa] takes levels from {_LEVELS[0]} to {_LEVELS[1]}; found {problem.level}.")
    if table.risk_margin and balance_sheet and balance_sheet.risk_margin is not None:
        raise InputError("balance_sheet.risk_margin: orsa.risk_margin computes it. Remove one of the two.")
    if own_funds is not None and (table.ratio is not None or table.cash is not None):
        key = "ratio" if table.cash is None else "cash"
        raise InputError(f"orsa.{key} and capital.own_funds: each sets today's own funds. Keep one.")
    stated, policies = (balance_sheet or BalanceSheetTable()).model_dump(), {}
    adjustments = Adjustments.of(stated["add_ons"], stated["tax"], stated["risk_margin"])
    for name in (None, *table.policies):
        policies[name] = policy = Policy(adjustments, **table.policy(name).model_dump())
        for entry, points in policy.rules.items():
            _check_rule(ageing, entry, points, f"orsa{'' if name is None else f'.policies.{name}'}.rules.{entry}")
    scenarios = {
        name: _scenario(ageing, years, table.years, f"orsa.scenarios.{name}") for name, years in table.scenarios.items()
    }
    return OrsaPlan(table, ageing, problem.level, policies, scenarios, own_funds, answers)
