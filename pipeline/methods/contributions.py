"""The result's `groups` and `value_distribution`, for any model that has `policy_loss`.

Each function that gives fields gives none for another model, so a method can call it whatever the model.
"""

from typing import Any

import numpy as np

from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.series import simulate_sets
from scrflow.pipeline.methods.today import Today
from scrflow.pipeline.planning import Case
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.models.policy_loss import policy_loss
from scrflow.tasks.proxy.by_policy import PolicyFactors, SplitProxy
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.risk.allocation import Allocate, GroupValuer, Simulated
from scrflow.tasks.risk.tail import Tail
from scrflow.tasks.sampling.samplers import Random
from scrflow.tasks.stage import MAIN_STREAM, Source, Stage

GROUP_LIMIT = 10_000
"""The most groups that a result lists. Those that contribute least then share a last row."""

_QUANTILES = {"5%": 0.05, "median": 0.5, "95%": 0.95, "99.5%": 0.995}
_TRIED = 5


def check_policy_loss(case: Case, source: Source) -> None:
    """For a method's `plan`: finds a faulty `policy_loss` before any work."""
    if not case.model.has("policy_loss"):
        return
    model, groups = case.model, len(case.probe.policies[source])
    given = len(case.probe.policies["today"]) if case.value0 is None else np.size(model.part("value0"))
    if given != groups:
        raise InputError(
            f"{model.name}.policy_loss needs today's value of each of the {groups:,} policies, and "
            f"{'today()' if case.value0 is None else 'value0'} gives {given:,}. Give one for each, in the same order."
        )
    state, rows = {name: entry[:_TRIED] for name, entry in case.probe.sample[0].items()}, range(_TRIED)
    if source == "exact":
        values = model.exact(state, rows)
    else:
        z = np.empty((model.dimension("inner"), _TRIED, 2))
        Random(case.seed, MAIN_STREAM).inner(np.arange(_TRIED, dtype=np.int64), 0, z)
        values = model.inner(state, z, rows, lambda: None).mean(axis=2)
    value0 = values.mean(axis=1) if case.value0 is None else _stated_values(case)
    whole = model.loss(state, values.sum(axis=0), float(value0.sum()), rows)
    together = policy_loss(model, state, values, value0, whole, rows)
    alone = policy_loss(model, {k: v[:1] for k, v in state.items()}, values[:, :1], value0, whole[:1], rows[:1])
    if not np.allclose(alone, together[:, :1], rtol=0, atol=1e-6 * np.abs(together).max()):
        raise ModelError(
            f"{model.name}.policy_loss() mixes scenarios or draws random numbers: one scenario's result changed "
            "when others were left out. Look for a mean, sum, sort or index along the wrong axis."
        )


def group_findings(
    case: Case, engine: Engine, stage: Stage, today: Today, tail: Tail, *, var: float | None = None
) -> dict[str, Any]:
    """From a stage whose own values gave the `tail`. `var` is the SCR, if that is not the order statistic."""
    return _findings(case, engine, stage, stage.policies, Simulated(), today, tail, var)


def proxy_group_findings(
    case: Case, engine: Engine, stage: Stage, proxy: Proxy, today: Today, tail: Tail, *, real_world: Stage | None = None
) -> dict[str, Any]:
    """Fits each group of `stage` on the proxy's terms. `tail` is the proxy's on `real_world`, or else on `stage`."""
    if not case.model.has("policy_loss"):
        return {}
    split = SplitProxy.of(proxy, engine.reduce(stage, PolicyFactors(proxy.basis)))
    return _findings(case, engine, real_world or stage, stage.policies, split, today, tail, None)


def weighted_group_findings(
    case: Case, engine: Engine, stage: Stage, weight: str | None, today: Today, var: float, shortfall: float
) -> dict[str, Any]:
    """From a stage whose extra `weight` holds importance weights, on any scale; None means equal ones.

    The rows need only cover the tail, so they give no distribution of the value.
    """
    if not case.model.has("policy_loss"):
        return {}
    value0, reach = _values_today(case, engine, today), max(shortfall - var, 0.0) / 2
    found = engine.reduce(stage, Allocate(Simulated(), value0, today.value, var, (var - reach, var + reach), weight))
    if not found.near.powers[0] and not found.beyond.powers[0]:
        return {}
    return {"groups": _rows(stage.policies, value0, None, *found.contributions(shortfall - var))}


def _findings(
    case: Case,
    engine: Engine,
    stage: Stage,
    names: tuple[str, ...],
    valuer: GroupValuer,
    today: Today,
    tail: Tail,
    var: float | None,
) -> dict[str, Any]:
    if not case.model.has("policy_loss"):
        return {}
    level, value0 = case.level, _values_today(case, engine, today)
    var = tail.value_at_risk(level).value if var is None else var
    found = engine.reduce(stage, Allocate(valuer, value0, today.value, var, tail.around(level)))
    means = found.value_sums / found.values.count
    return {
        "groups": _rows(names, value0, means, *found.contributions(tail.expected_shortfall(level).value - var)),
        "value_distribution": {"mean": float(means.sum())} | {k: found.values.at(q) for k, q in _QUANTILES.items()},
    }


def _stated_values(case: Case) -> Floats:
    return np.atleast_1d(np.asarray(case.model.part("value0"), dtype=np.float64))


def _values_today(case: Case, engine: Engine, today: Today) -> Floats:
    return simulate_sets(case, engine, "today", "today", today.paths).means if today.paths else _stated_values(case)


def _rows(
    names: tuple[str, ...], value0: Floats, means: Floats | None, scr: Floats, shortfall: Floats
) -> list[dict[str, Any]]:
    """In the order of the policy axis."""
    table = np.array([value0, np.zeros(len(names)) if means is None else means, scr, shortfall])
    if len(names) > GROUP_LIMIT:
        order = np.argsort(-np.abs(shortfall), kind="stable")
        kept, others = np.sort(order[:GROUP_LIMIT]), order[GROUP_LIMIT:]
        names = (*(names[i] for i in kept), f"the other {len(others):,}")
        table = np.column_stack([table[:, kept], table[:, others].sum(axis=1)])
    return [
        {
            "name": name,
            "value0": now,
            "mean_value": None if means is None else mean,
            "scr": var,
            "expected_shortfall": tail,
        }
        for name, (now, mean, var, tail) in zip(names, table.T.tolist(), strict=True)
    ]
