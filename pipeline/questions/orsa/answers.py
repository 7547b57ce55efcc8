"""Runs the projection, and arranges its figures for the result."""

from dataclasses import asdict, astuple, replace
from typing import Any, cast

import numpy as np

from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.orsa_findings import (
    OrsaMethod,
    OrsaPolicy,
    OrsaRow,
    OrsaScenario,
    OrsaToday,
    OrsaTotals,
    ScenarioYear,
    YearProxyErrors,
)
from scrflow.pipeline.questions.orsa.opening import LEAST_SCR, Opening
from scrflow.pipeline.questions.orsa.stages import (
    HEDGED_NOISE,
    OrsaPlan,
    fitted_proxies,
    policy_stages,
    require_same_model,
    scenario_stage,
    today_stage,
    work_of,
)
from scrflow.tasks.arrays import Floats
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.orsa.figures import (
    AMOUNTS,
    QUANTILES,
    REACH,
    CheckedPaths,
    PathTotals,
    YearFigures,
    by_replicate,
    estimate_of,
    year_figures,
)
from scrflow.tasks.orsa.paths import CHECK_BLOCK, SCENARIO_BLOCK, SOURCES, positions
from scrflow.tasks.orsa.policy import Policy, Position
from scrflow.tasks.orsa.valuing import YearProxies
from scrflow.tasks.stage import WEIGHT, Stage, Valuations
from scrflow.tasks.statistic import Everything

_NOTABLE = 0.005
_NONE_SEEN = 3.0  # an event that n paths never met may have a chance of up to this over n


def _fields(**estimates: Estimate) -> dict[str, Any]:
    """Each figure, and its interval under its name with `_interval`."""
    values = {name: found.value for name, found in estimates.items()}
    return values | {f"{name}_interval": list(found.interval) for name, found in estimates.items()}


def _within(found: Estimate, least: float, most: float = np.inf) -> Estimate:
    return Estimate(*(min(max(x, least), most) for x in (found.value, *found.interval)))


def _with_room(found: Estimate, down: float, up: float) -> Estimate:
    return Estimate(found.value, found.low + down, found.high + up)


def _as_ratio(found: Estimate) -> Estimate:
    return Estimate(*np.sinh(astuple(_within(found, -REACH, REACH))[:3]).tolist())


def _rising(figures: list[Estimate]) -> list[Estimate]:
    """Of figures that cannot fall, but for their noise. Each is at least the last one's lower end, and so on."""
    values, lows, highs = np.array([[found.value, *found.interval] for found in figures]).T
    lows, highs = np.maximum.accumulate(lows), np.minimum.accumulate(highs[::-1])[::-1]
    lows, highs = np.minimum(lows, highs), np.maximum(lows, highs)
    values = np.maximum.accumulate(values.clip(lows, highs))
    return [Estimate(*row) for row in np.column_stack([values, lows, highs]).tolist()]


def _today(opening: Opening) -> OrsaToday:
    stated = opening.plan.table.ratio
    fields = _fields(
        value=opening.estimate(lambda today: today.at.value),
        own_funds=opening.estimate(lambda today: today.own_funds),
        scr=opening.estimate(lambda today: today.at.scr),
        ratio=opening.estimate(lambda today: today.own_funds / today.net_scr)
        if stated is None
        else Estimate(*[stated] * 3),
    )
    fields |= {"cash": float(opening.cash.mean()), "net_scr": float(opening.net_scr.mean())}
    return cast(OrsaToday, fields | {"ratio_is_stated": stated is not None})


def _rows(figures: YearFigures, policy: Policy, paths: int) -> list[OrsaRow]:
    chances = [
        _within(_with_room(estimate_of(year).with_noise(_NONE_SEEN / paths), *room), 0.0, 1.0)
        for year, room in zip(figures.breaches, figures.breach_room.T.tolist(), strict=True)
    ]
    rows = []
    for place, chance in enumerate(_rising(chances)):
        means = [estimate_of(figure) for figure in figures.means[:, place]]
        amounts = {name: _within(found, 0.0) for name, found in zip(AMOUNTS, means, strict=False)}
        amounts["own_funds"] = means[AMOUNTS.index("own_funds")]
        quantiles = zip(figures.quantiles[:, place], figures.quantile_room[:, :, place].T, strict=True)
        ratios = _rising([_as_ratio(_with_room(estimate_of(figure), *room)) for figure, room in quantiles])
        row = {"year": place + 1} | _fields(**amounts, breach_chance=chance)
        row["ratio_quantiles"] = {str(at): found.value for at, found in zip(QUANTILES, ratios, strict=True)}
        row["ratio_quantiles_interval"] = {str(at): list(r.interval) for at, r in zip(QUANTILES, ratios, strict=True)}
        row["parameters"] = {name: found.value for name, found in zip(policy.rules, means[len(AMOUNTS) :], strict=True)}
        rows.append(cast(OrsaRow, row))
    return rows


def _totals(figures: YearFigures) -> dict[str, Floats]:
    """Each is (1 + doubt, replicate), as in `YearFigures`."""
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
        totals = {figure: estimate_of(sums) for figure, sums in own.items()}
        totals |= {figure: _within(totals[figure], 0.0) for figure in ("dividends", "injections")}
        totals["breach_chance"] = Estimate(rows[-1]["breach_chance"], *rows[-1]["breach_chance_interval"])
        differences = {figure: estimate_of(own[figure] - first[figure]) for figure in own}
        room = figures[name].breach_room[:, -1] - figures[None].breach_room[::-1, -1]
        difference = _fields(
            **differences | {"breach_chance": _with_room(differences["breach_chance"], *room.tolist())}
        )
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


def _scenario(name: str, found: Floats, opening: Opening) -> OrsaScenario:
    paths = CheckedPaths.of(found, opening.policy(None), opening.cash, opening.variants(None), SCENARIO_BLOCK)
    discount = Position(*found[1].swapaxes(0, 1)).discount
    amounts = paths.corrected(lambda own: by_replicate(own.means[: len(AMOUNTS)] / discount, SCENARIO_BLOCK))
    means, years = dict(zip(AMOUNTS, amounts[:, :, 0].mean(axis=2).tolist(), strict=True)), []
    for place, figure in enumerate(paths.corrected(lambda own: by_replicate(own.ratios, SCENARIO_BLOCK))):
        is_undecided, is_faint = (flags[place].mean() > 0.5 for flags in (paths.both.is_undecided, paths.both.is_faint))
        room = -np.inf if is_undecided else 0.0, np.inf if is_undecided or is_faint else 0.0
        ratio = _as_ratio(_with_room(estimate_of(figure), *room))
        years.append(
            ScenarioYear(
                year=place + 1,
                ratio=ratio.value,
                ratio_interval=list(ratio.interval),
                own_funds=means["own_funds"][place],
                net_scr=means["net_scr"][place],
                dividend=max(means["dividend"][place], 0.0),
                injection=max(means["injection"][place], 0.0),
            )
        )
    return OrsaScenario(name=name, normals=opening.plan.scenarios[name], years=years)


def _warnings(proxies: YearProxies, faint: float) -> list[str]:
    found = []
    if faint > _NOTABLE:
        found.append(
            f"On up to {faint:.1%} of the projected paths, the net SCR is under {LEAST_SCR:.0%} of today's. A ratio "
            "means little there, so ratios and barriers take that much as the SCR. The intervals allow for it."
        )
    for name, shocks in (("SCR", proxies.shocks), ("unhedgeable SCR", proxies.hedged_shocks)):
        if shocks.bias > _NOTABLE and shocks.noise > HEDGED_NOISE:
            found.append(
                f"The projected {name} may be off by {shocks.bias:.1%} even with {shocks.count:,} shocks, as when a "
                "jump is about as rare as the level. The intervals allow for that. A higher orsa.inner takes more."
            )
    return found


def _proxy_errors(proxies: YearProxies, checks: Valuations) -> list[YearProxyErrors]:
    """With a rule, they include what the proxies' errors in earlier years did to the path."""
    found, weights = positions(checks.values, len(SOURCES)), checks.extras[WEIGHT]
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
    opening = Opening.of(plan, proxies, whole(today))
    cash = opening.cash
    following = {name: policy_stages(plan, proxies, opening.policy(name), cash) for name in plan.policies}
    scenarios = {name: scenario_stage(plan, proxies, name, opening.policy(None), cash) for name in plan.scenarios}
    for stage in (*(stage for pair in following.values() for stage in pair), *scenarios.values()):
        engine.simulate(stage)

    # The checks first: they take the time, so theirs is the progress to show.
    valuations, figures = {name: whole(checks) for name, (_, checks) in following.items()}, {}
    for name, (paths, _) in following.items():
        found, policy = valuations[name], opening.policy(name)
        checked = CheckedPaths.of(
            positions(found.values, len(SOURCES)), policy, cash, opening.variants(name), CHECK_BLOCK
        )
        sums = engine.reduce(paths, PathTotals(policy, float(cash.mean())))
        figures[name] = year_figures(sums, checked, found.extras[WEIGHT])
    named = [_scenario(name, positions(whole(own).values, len(SOURCES)), opening) for name, own in scenarios.items()]
    policies = _policies(plan, figures)
    findings = Findings(
        orsa=policies[0]["years"],
        orsa_today=_today(opening),
        orsa_policies=policies,
        orsa_scenarios=named or None,
        warnings=_warnings(proxies, max(own.faint for own in figures.values())),
        orsa_method=OrsaMethod(
            paths=plan.paths,
            checked_paths=plan.checked_paths,
            inner_paths=work_of(plan).inner_paths,
            run_off=plan.ageing.years,
            errors=_proxy_errors(proxies, valuations[None]),
        ),
    )
    if plan.margin is None:
        return findings
    margin = _within(opening.estimate(lambda today: today.at.risk_margin), 0.0)
    return replace(
        findings, risk_margin=margin.value, risk_margin_interval=margin.interval, risk_margin_rule=asdict(plan.margin)
    )
