"""The projection's stages, and the order in which they run.

A stage's name ends in a digest of all that its values depend on. So another policy, or another rule for the risk
margin, finds in the store whatever it can use, and leaves the rest as it is.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.schema.orsa import OrsaTable
from scrflow.storage.store.manifest import digest_of
from scrflow.tasks.arrays import Floats, power_of_two
from scrflow.tasks.contract.ageing import Ageing
from scrflow.tasks.contract.probe import changed_answers
from scrflow.tasks.errors import OutOfReach
from scrflow.tasks.orsa.capital import HEDGE_POINTS
from scrflow.tasks.orsa.fitting import FAMILY, Fitted, YearFits, YearsDesign
from scrflow.tasks.orsa.paths import (
    CANDIDATES,
    CHECK_BLOCK,
    PATH_BLOCK,
    REPLICATES,
    SCENARIO_BLOCK,
    SOURCES,
    VALUATIONS,
    PathsDesign,
    columns,
)
from scrflow.tasks.orsa.policy import Policy
from scrflow.tasks.orsa.proxies import YearProxy
from scrflow.tasks.orsa.shocks import COLUMNS, TRIAL_BLOCK, TRIAL_BLOCKS, ShocksDesign, measured
from scrflow.tasks.orsa.valuing import PRICING_PATHS, MarginRule, Shocks, YearProxies, paths_of
from scrflow.tasks.stage import WEIGHT, Kind, Stage, StageDesign
from scrflow.tasks.statistic import Everything

_TITLES = {"value": "value", "scr": "SCR", "unhedgeable": "unhedgeable SCR", "risk_margin": "risk margin"}
NOISE, HEDGED_NOISE, _MOST_TRIES = 0.01, 0.02, 3  # a quantile's bias is a few times the square of its noise
_VALUE_BLOCK, _CAPITAL_BLOCK = 1024, 256
_FITTING_INNER = 16  # a fitting state has this many times fewer inner paths than a valuation
_FEWER_STATES: dict[Fitted, int] = {"value": 1, "scr": 4, "unhedgeable": 8, "risk_margin": 4}
"""Only the value's states have much noise, and the unhedgeable SCR is averaged over many years."""


@dataclass(frozen=True)
class OrsaPlan:
    """A projection that has been checked against its model.

    Attributes:
        policies: By name. That of the table itself is first, under None.
        scenarios: The normals (year, row) of each.
        own_funds: Today's before the risk margin, if the job states them.
        answers: Sample results of the model in later years.
    """

    table: OrsaTable
    ageing: Ageing
    level: float
    policies: dict[str | None, Policy]
    scenarios: dict[str, list[list[float]]]
    own_funds: float | None
    answers: dict[str, list[float]]

    @property
    def margin(self) -> MarginRule | None:
        return MarginRule(**self.table.risk_margin.model_dump()) if self.table.risk_margin else None

    @property
    def inner(self) -> int:
        return power_of_two(self.table.inner, 1)

    @property
    def paths(self) -> int:
        return _whole_replicates(self.table.paths, PATH_BLOCK)

    @property
    def checked_paths(self) -> int:
        return _whole_replicates(self.table.checked_paths, CHECK_BLOCK)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Of each entry that a rule sets, with its value today."""
        values: dict[str, list[float]] = {}
        for policy in self.policies.values():
            for name, points in policy.rules.items():
                values.setdefault(name, [self.ageing.start[name]]).extend(value for _, value in points)
        return {name: (min(values[name]), max(values[name])) for name in sorted(values)}

    def years_of(self, fitted: Fitted) -> range:
        """Those that have such a proxy."""
        years, run_off = self.table.years, self.ageing.years
        if fitted == "value":
            return range(1, run_off if self.margin else min(years + 2, run_off))
        if fitted != "scr" and not self.margin:
            return range(0)
        return range(run_off) if fitted == "unhedgeable" else range(1, years + 1)

    def states_of(self, fitted: Fitted) -> int:
        """In each year."""
        return power_of_two(self.table.fitting_states // _FEWER_STATES[fitted], 1)


def _whole_replicates(rows: int, block: int) -> int:
    return math.ceil(rows / (block * REPLICATES)) * block * REPLICATES


def _stage(purpose: str, kind: Kind, design: StageDesign, rows: int, block: int, paths: int, **fields: Any) -> Stage:
    """`paths` are the inner paths of a row. The blocks' shape is fixed, since a block's rows share some choices."""
    document = design.document() | ({} if paths else {"paths": 0})
    paths = max(paths, 1)
    name = f"orsa_{purpose}_{digest_of([document, paths, rows if kind == 'orsa-fitting' else 0])[:8]}"
    fields = {"state": {}} | fields
    return Stage(
        name, "inner", f"orsa/{purpose}", "sobol", rows, paths, paths, keep_paths=False, block_scenarios=block,
        block_batches=1, kind=kind, design=document, **fields,
    )  # fmt: skip


def fitting_stage(plan: OrsaPlan, fitted: Fitted, proxies: YearProxies) -> Stage:
    years, states, is_value = plan.years_of(fitted), plan.states_of(fitted), fitted == "value"
    design = YearsDesign(fitted, years.start, states, states, plan.table.years + 1, plan.ranges, proxies)
    block, paths = (_VALUE_BLOCK, plan.inner // _FITTING_INNER) if is_value else (_CAPITAL_BLOCK, 0)
    entries = tuple(plan.ageing.start)
    return _stage(
        fitted, "orsa-fitting", design, len(years) * states, min(block, states), paths,
        policies=(fitted,), state=dict.fromkeys(entries, "float64"), bundled=entries,
    )  # fmt: skip


def _fits(plan: OrsaPlan, engine: Engine, fitted: Fitted, stage: Stage) -> dict[int, YearProxy]:
    def fit() -> list[object]:
        engine.tell(f"ORSA: fitting the {_TITLES[fitted]} in {len(plan.years_of(fitted))} year(s)")
        return [proxy.document() for proxy in engine.reduce(stage, YearFits(fitted, plan.ageing.valued))]

    stored = engine.decide(f"proxies of {stage.name}", fit)
    return dict(zip(plan.years_of(fitted), map(YearProxy.from_document, stored), strict=True))


def require_same_model(plan: OrsaPlan, engine: Engine) -> None:
    """The store has checked the model's files and its first year. A package that it uses may have changed the rest."""
    if parts := changed_answers(plan.answers, engine.decide("answers in later years", lambda: plan.answers)):
        raise OutOfReach(
            f"{plan.ageing.name} gives other results than it did for this store, in {parts[0]}: has a file that it "
            "reads or a package that it uses changed? Name a new store with --store, or undo the change."
        )


def _first_shocks(plan: OrsaPlan, *, is_hedged: bool) -> int:
    """An unhedgeable quantile takes fewer, if each of its shocks is averaged over several points."""
    is_averaged = is_hedged and len(plan.ageing.unhedgeable) < plan.ageing.dimension
    return max(plan.inner // HEDGE_POINTS, 64) if is_averaged else max(plan.inner, 256)


def _shocks(plan: OrsaPlan, engine: Engine, given: YearProxies, *, is_hedged: bool) -> Shocks:
    """Four times as many at each try, until their noise is small enough."""
    last = plan.ageing.years - 1 if is_hedged else plan.table.years
    years, first = (
        np.linspace(0, last, TRIAL_BLOCKS).round().astype(int).tolist(),
        _first_shocks(plan, is_hedged=is_hedged),
    )
    for count in (first * 4**more for more in range(_MOST_TRIES)):
        design = ShocksDesign(is_hedged, count, years, plan.table.years + 1, plan.ranges, given)
        stage = _stage("shocks", "orsa-shocks", design, TRIAL_BLOCKS * TRIAL_BLOCK, TRIAL_BLOCK, 0, policies=COLUMNS)
        engine.simulate(stage)
        found = measured(count, engine.reduce(stage, Everything(by_policy=True)))
        if found.noise <= (HEDGED_NOISE if is_hedged else NOISE):
            break
    return found


def fitted_proxies(plan: OrsaPlan, engine: Engine) -> YearProxies:
    def started(fitted: Fitted, given: YearProxies) -> functools.partial[dict[int, YearProxy]]:
        engine.simulate(stage := fitting_stage(plan, fitted, given))
        return functools.partial(_fits, plan, engine, fitted, stage)

    value = started("value", YearProxies(0.0))()  # it serves every level
    near = YearProxies(plan.level, value={year: own for year, own in value.items() if year <= plan.table.years + 1})
    shocks = _shocks(plan, engine, near, is_hedged=False)
    scr = started("scr", replace(near, shocks=shocks))
    if not plan.margin:
        return replace(near, shocks=shocks, scr=scr())
    whole = YearProxies(plan.level, value=value)
    hedged_shocks = _shocks(plan, engine, whole, is_hedged=True)
    unhedgeable = started("unhedgeable", replace(whole, hedged_shocks=hedged_shocks))()
    margin = started("risk_margin", YearProxies(plan.level, plan.margin, unhedgeable=unhedgeable))
    return YearProxies(plan.level, plan.margin, shocks, hedged_shocks, value, scr(), unhedgeable, margin())


def _valued_paths(plan: OrsaPlan, years: int) -> int:
    return years * len(VALUATIONS) * paths_of(plan.inner, has_margin=plan.margin is not None)


def today_stage(plan: OrsaPlan, proxies: YearProxies) -> Stage:
    design = PathsDesign(0, replace(proxies, scr={}, risk_margin={}), inner=plan.inner)
    rows, labels = plan.checked_paths, columns(range(1), SOURCES)
    return _stage("today", "orsa-today", design, rows, CHECK_BLOCK, _valued_paths(plan, 1), policies=labels)


def _following(plan: OrsaPlan, proxies: YearProxies, policy: Policy, cash: Floats) -> PathsDesign:
    design = PathsDesign(plan.table.years, proxies, inner=plan.inner)
    return replace(design, policy=policy, cash=cash.tolist()) if policy.rules else design


def policy_stages(plan: OrsaPlan, proxies: YearProxies, policy: Policy, cash: Floats) -> tuple[Stage, Stage]:
    """The paths, and the checked paths."""
    design, years = _following(plan, proxies, policy, cash), range(1, plan.table.years + 1)
    needed = replace(proxies, value={year: proxies.value[year] for year in years if proxies.value}, unhedgeable={})
    paths = _stage(
        "paths", "orsa-paths", replace(design, proxies=needed, inner=0), plan.paths, PATH_BLOCK, 0,
        policies=columns(years, ("proxy",)),
    )  # fmt: skip
    checks = _stage(
        "checks", "orsa-checks", design, plan.checked_paths, CHECK_BLOCK, _valued_paths(plan, len(years)),
        policies=columns(years, SOURCES), state={WEIGHT: "float64"},
    )  # fmt: skip
    return paths, checks


def scenario_stage(plan: OrsaPlan, proxies: YearProxies, name: str, policy: Policy, cash: Floats) -> Stage:
    design = _following(plan, proxies, policy, cash)
    rows, years = plan.checked_paths // CHECK_BLOCK, range(1, plan.table.years + 1)
    return _stage(
        "scenario", "orsa-scenario", replace(design, normals=plan.scenarios[name]),
        _whole_replicates(rows, SCENARIO_BLOCK), SCENARIO_BLOCK, _valued_paths(plan, len(years)),
        policies=columns(years, SOURCES),
    )  # fmt: skip


def planned_stages(plan: OrsaPlan) -> list[Stage]:
    """With the sizes of those that will run, though not with their names, which rest on the proxies."""
    proxies, cash = YearProxies(plan.level), np.zeros(REPLICATES)
    fitting = [fitting_stage(plan, fitted, proxies) for fitted in _FEWER_STATES if plan.years_of(fitted)]
    following = [stage for policy in plan.policies.values() for stage in policy_stages(plan, proxies, policy, cash)]
    scenarios = [scenario_stage(plan, proxies, name, plan.policies[None], cash) for name in plan.scenarios]
    return list({s.name: s for s in (*fitting, today_stage(plan, proxies), *following, *scenarios)}.values())


class ProjectionWork(NamedTuple):
    inner_paths: int
    steps: int


def work_of(plan: OrsaPlan) -> ProjectionWork:
    """The steps are roughly counted, for a loss that needs no more shocks than usual. Most are followed by a proxy."""
    years, run_off, stages = plan.table.years, plan.ageing.years, planned_stages(plan)
    margin = PRICING_PATHS * (run_off - years // 2)

    scr, unhedgeable = _first_shocks(plan, is_hedged=False), max(plan.inner, 64 * HEDGE_POINTS)
    valuation = len(VALUATIONS) * (scr + (margin + unhedgeable + plan.inner // 2 if plan.margin else 0))
    fitting = {"value": run_off // (2 * FAMILY) + 1, "scr": scr // 4, "risk_margin": margin}
    fitting["unhedgeable"] = 3 * unhedgeable // 4
    by_kind = {"orsa-today": valuation, "orsa-paths": years, "orsa-scenario": years * valuation}
    by_kind["orsa-checks"] = years * (valuation + CANDIDATES)
    steps = sum(stage.scenarios * (by_kind.get(stage.kind) or fitting[stage.policies[0]]) for stage in stages)
    return ProjectionWork(sum(stage.inner_paths for stage in stages), steps)
