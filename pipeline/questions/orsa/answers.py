"""Runs the projection, and arranges its figures for the result."""

from dataclasses import asdict, astuple, dataclass, replace
from typing import Any, cast

import numpy as np

from scrflow.pipeline.methods.findings import (
    Findings,
    OrsaMethod,
    OrsaPolicy,
    OrsaRow,
    OrsaScenario,
    OrsaToday,
    OrsaTotals,
    ScenarioYear,
    YearProxyErrors,
)
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.questions.orsa.stages import (
    OrsaPlan,
    fitted_proxies,
    policy_stages,
    require_same_model,
    scenario_stage,
    today_stage,
    work_of,
)
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import OutOfReach
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.orsa.figures import (
    AMOUNTS,
    QUANTILES,
    PathTotals,
    ValuedPaths,
    YearFigures,
    by_replicate,
    corrected,
    corrected_estimate,
    estimate_of,
)
from scrflow.tasks.orsa.paths import CHECK_BLOCK, SCENARIO_BLOCK, VALUATIONS, positions
from scrflow.tasks.orsa.policy import Policy, Position
from scrflow.tasks.orsa.valuing import YearProxies
from scrflow.tasks.stage import WEIGHT, Stage, Valuations
from scrflow.tasks.statistic import Everything

_NONE_SEEN = 3.0  # an event that n paths never met may have a chance of up to this over n


def _fields(**estimates: Estimate) -> dict[str, Any]:
    """Each figure, and its interval under its name with `_interval`."""
    values = {name: found.value for name, found in estimates.items()}
    return values | {f"{name}_interval": list(found.interval) for name, found in estimates.items()}


def _within(found: Estimate, least: float, most: float = np.inf) -> Estimate:
    return Estimate(*(min(max(x, least), most) for x in (found.value, *found.interval)))


def _as_ratio(found: Estimate) -> Estimate:
    return Estimate(*np.sinh([found.value, *found.interval]).tolist())


@dataclass(frozen=True)
class Opening:
    """Today's figures, each (replicate,)."""

    at: Position
    net_scr: Floats
    cash: Floats
    own_funds: Floats


def _opening(plan: OrsaPlan, found: Valuations) -> Opening:
    at = Position(*by_replicate(positions(found.values, len(VALUATIONS)).mean(axis=0)[0], CHECK_BLOCK))
    adjustments, table = plan.policies[None].adjustments, plan.table
    net_scr, margin = adjustments.net_scrs(np.maximum(at.scr, 0.0)), at.risk_margin + adjustments.risk_margin
    if net_scr.min() <= 0:
        raise OutOfReach(
            f"[orsa]: today's SCR of {plan.ageing.name} is {at.scr.mean():,.6g}, so it has no ratio to project. "
            "Check that step() moves the value, and that inner() gives what shareholders receive, with its sign."
        )
    cash = np.full(len(net_scr), table.cash or 0.0)
    if table.ratio is not None:
        cash = table.ratio * net_scr + margin - at.value
    elif plan.own_funds is not None:
        cash = plan.own_funds - at.value
    return Opening(at, net_scr, cash, cash + at.value - margin)


def _today(plan: OrsaPlan, opening: Opening) -> OrsaToday:
    figures = {"value": opening.at.value, "own_funds": opening.own_funds, "scr": opening.at.scr}
    found = {name: estimate_of(own) for name, own in figures.items()}
    stated = plan.table.ratio
    found["ratio"] = estimate_of(opening.own_funds / opening.net_scr) if stated is None else Estimate(*[stated] * 3)
    fields = {"cash": float(opening.cash.mean()), "net_scr": float(opening.net_scr.mean())} | _fields(**found)
    return cast(OrsaToday, fields | {"ratio_is_stated": stated is not None})


def _rows(figures: YearFigures, policy: Policy, paths: int) -> list[OrsaRow]:
    rows, before = [], Estimate(0.0, 0.0, 0.0)
    for place in range(len(figures.breaches)):
        means = [corrected_estimate(both) for both in figures.means[:, place]]
        amounts = {name: _within(found, 0.0) for name, found in zip(AMOUNTS, means, strict=False)}
        amounts["own_funds"] = means[AMOUNTS.index("own_funds")]
        chance = _within(corrected_estimate(figures.breaches[place]).with_noise(_NONE_SEEN / paths), 0.0, 1.0)
        before = chance = Estimate(*np.maximum(astuple(chance), astuple(before)).tolist())  # noise must not let it fall
        ratios = [_as_ratio(corrected_estimate(both)) for both in figures.quantiles[:, place]]
        row = {"year": place + 1} | _fields(**amounts, breach_chance=chance)
        row["ratio_quantiles"] = {str(at): found.value for at, found in zip(QUANTILES, ratios, strict=True)}
        row["ratio_quantiles_interval"] = {str(at): list(r.interval) for at, r in zip(QUANTILES, ratios, strict=True)}
        row["parameters"] = {name: found.value for name, found in zip(policy.rules, means[len(AMOUNTS) :], strict=True)}
        rows.append(cast(OrsaRow, row))
    return rows


def _totals(figures: YearFigures) -> dict[str, Floats]:
    """Each is (2, replicate), as in `YearFigures`."""
    means = dict(zip(AMOUNTS, figures.means, strict=False))
    net = means["dividend"] - means["injection"]
    return {
        "dividends": means["dividend"].sum(axis=0),
        "injections": means["injection"].sum(axis=0),
        "net_dividends": net.sum(axis=0),
        "own_funds_left": means["own_funds"][-1] - net[-1],
        "scr": means["scr"][-1],
        "breach_chance": figures.breaches[-1],
    }


def _policies(plan: OrsaPlan, figures: dict[str | None, YearFigures]) -> list[OrsaPolicy]:
    found, first = [], _totals(figures[None])
    for name, policy in plan.policies.items():
        own, rows = _totals(figures[name]), _rows(figures[name], policy, plan.paths)
        totals = {figure: corrected_estimate(both) for figure, both in own.items()}
        totals |= {figure: _within(totals[figure], 0.0) for figure in ("dividends", "injections")}
        totals["breach_chance"] = Estimate(rows[-1]["breach_chance"], *rows[-1]["breach_chance_interval"])
        difference = _fields(**{figure: corrected_estimate(own[figure] - first[figure]) for figure in own})
        found.append(
            OrsaPolicy(
                name=name,
                dividend_above=policy.dividend_above,
                inject_below=policy.inject_below,
                rules=policy.rules,
                years=rows,
                totals=cast(OrsaTotals, _fields(**totals)),
                difference=None if name is None else cast(OrsaTotals, difference),
            )
        )
    return found


def _scenario(plan: OrsaPlan, name: str, found: Valuations, cash: Floats) -> OrsaScenario:
    valuations = positions(found.values, len(VALUATIONS))
    valued = ValuedPaths.of(valuations, plan.policies[None], cash, SCENARIO_BLOCK)
    discount = Position(*valuations[0].swapaxes(0, 1)).discount
    amounts = valued(lambda paths: paths.means[: len(AMOUNTS)] / discount).mean(axis=2)
    means = dict(zip(AMOUNTS, amounts.tolist(), strict=True))
    ratios = by_replicate(valued(lambda paths: paths.ratios), SCENARIO_BLOCK)
    years = [
        ScenarioYear(
            year=place + 1,
            ratio=ratio.value,
            ratio_interval=list(ratio.interval),
            own_funds=means["own_funds"][place],
            net_scr=means["net_scr"][place],
            dividend=max(means["dividend"][place], 0.0),
            injection=max(means["injection"][place], 0.0),
        )
        for place, ratio in enumerate(_as_ratio(estimate_of(own)) for own in ratios)
    ]
    return OrsaScenario(name=name, normals=plan.scenarios[name], years=years)


def _proxy_errors(proxies: YearProxies, checks: Valuations) -> list[YearProxyErrors]:
    """With a rule, they include what the proxies' errors in earlier years did to the path."""
    found, weights = positions(checks.values, 1 + len(VALUATIONS)), checks.extras[WEIGHT]
    rows = []
    for name in ("value", "scr", "risk_margin"):
        for year, (proxy, first, second) in enumerate(found[:, :, Position._fields.index(name)].swapaxes(0, 1), 1):
            if fitted := getattr(proxies, name).get(year):
                scale = np.average(found[0, year - 1, Position._fields.index("scr")], weights=weights)
                one, other = (proxy - first) / scale, (proxy - second) / scale
                moments = [(one + other) / 2, one * other, (one - other) ** 2 / 2]
                mean, misfit, noise = np.average(moments, axis=1, weights=weights).tolist()
                rows.append(
                    YearProxyErrors(
                        year=year,
                        proxy=name,
                        terms=len(fitted.coefficients),
                        mean=mean,
                        misfit=max(misfit, 0.0) ** 0.5,
                        noise=noise**0.5,
                    )
                )
    return rows


def project(plan: OrsaPlan, engine: Engine) -> Findings:
    """Findings that hold only the projection's own."""

    def whole(stage: Stage) -> Valuations:
        return engine.reduce(stage, Everything(by_policy=True))

    require_same_model(plan, engine)
    proxies = fitted_proxies(plan, engine)
    engine.simulate(today := today_stage(plan, proxies))
    opening = _opening(plan, whole(today))
    cash = opening.cash
    following = {name: policy_stages(plan, proxies, policy, cash) for name, policy in plan.policies.items()}
    scenarios = {name: scenario_stage(plan, proxies, name, cash) for name in plan.scenarios}
    for stage in (*(stage for pair in following.values() for stage in pair), *scenarios.values()):
        engine.simulate(stage)

    figures = {}
    for name, (paths, checks) in following.items():
        checked = whole(checks)  # first, since it takes the time, and so its progress is what is shown
        sums = engine.reduce(paths, PathTotals(plan.policies[name], float(cash.mean())))
        figures[name] = corrected(sums, checked, plan.policies[name], cash, CHECK_BLOCK)
    policies = _policies(plan, figures)
    findings = Findings(
        orsa=policies[0]["years"],
        orsa_today=_today(plan, opening),
        orsa_policies=policies,
        orsa_scenarios=[_scenario(plan, name, whole(stage), cash) for name, stage in scenarios.items()] or None,
        orsa_method=OrsaMethod(
            paths=plan.paths,
            checked_paths=plan.checked_paths,
            inner_paths=work_of(plan).inner_paths,
            run_off=plan.ageing.years,
            errors=_proxy_errors(proxies, whole(following[None][1])),
        ),
    )
    if plan.margin is None:
        return findings
    margin = _within(estimate_of(opening.at.risk_margin), 0.0)
    return replace(
        findings, risk_margin=margin.value, risk_margin_interval=margin.interval, risk_margin_rule=asdict(plan.margin)
    )
