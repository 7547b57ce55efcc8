"""The SCR under another management decision, copula or level: rows of the result's `what_if`."""

from dataclasses import replace
from typing import NamedTuple

from scrflow.pipeline.methods.correction.valuations import MOST_SCENARIOS
from scrflow.pipeline.methods.findings import Findings, LossDistribution, WhatIfRow
from scrflow.pipeline.methods.forecast import check_size, under_copula
from scrflow.pipeline.methods.loss_model import Answerer, CaseFigures, LossPlan
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.today import FEWEST_BEYOND
from scrflow.pipeline.questions.solvency import adjustments_of, funds_at
from scrflow.pipeline.schema.what_if import WhatIfTable
from scrflow.tasks.capital.case import Case
from scrflow.tasks.drivers.copula import CopulaChange
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError
from scrflow.tasks.stage import Stage

_LEAST_CHANCE = 1e-5  # of a corrected case's tail, which then holds some forty of its scenarios


class _Change(NamedTuple):
    label: str
    case: Case
    law: DriverSpace | None = None
    """Under another copula."""


def _changed_law(problem: Problem, change: CopulaChange) -> DriverSpace:
    if problem.drivers.law is None or problem.drivers.has_scenarios:
        raise InputError(
            "method.what_if.copulas: these real-world scenarios do not come from `risk_drivers` and a `copula`, "
            "so there is none to change. Remove the key."
        )
    try:
        return problem.drivers.law.with_copula(change)
    except InputError as error:
        raise InputError(f"method.what_if.copulas: {error}") from None


def _changes(problem: Problem, asked: WhatIfTable) -> list[_Change]:
    decisions = [(name, value) for name, values in asked.parameters.items() for value in values]
    laws = [_changed_law(problem, change) for change in asked.copulas]
    return [
        *(_Change(f"{name} = {value:g}", Case(managed=(name, value))) for name, value in decisions),
        *(_Change(law.copula_table.label, Case(copula=law.copula), law) for law in laws),
        *(_Change(f"level = {level:g}", Case(level=level)) for level in asked.levels),
    ]


def what_if_cases(problem: Problem, plan: LossPlan) -> list[Case]:
    """The method checks the management parameters, as it knows their ranges."""
    if (asked := problem.what_if) is None:
        return []
    if plan.real_world is None:
        raise InputError("method.what_if: there is no SCR without a real-world distribution. Give one, or remove it.")
    return [change.case for change in _changes(problem, asked)]


def plan_what_ifs(problem: Problem, plan: LossPlan, *, is_corrected: bool) -> list[Stage]:
    """For a proxy alone, the scenarios under each other copula."""
    if (asked := problem.what_if) is None or (stage := plan.real_world) is None:
        return []
    if is_corrected and not problem.drivers.has_scenarios:
        if wrong := [level for level in asked.levels if min(level, 1 - level) < 0.999 * _LEAST_CHANCE]:
            raise InputError(
                f"{MOST_SCENARIOS:,} scenarios are too few for method.what_if.levels = {wrong[0]:.10g}. A what-if "
                f"goes up to {1 - _LEAST_CHANCE:g}. For a level beyond that, set risk.level with method guided."
            )
        return []
    for level in asked.levels:
        check_size(problem, stage, level, "method.what_if.levels")
    if asked.copulas and stage.kind != "forecast":
        raise InputError("method.what_if.copulas: another copula needs scenarios of its own. Set method.forecast.")
    return [under_copula(stage, _changed_law(problem, change).copula) for change in asked.copulas]


def what_if_row(problem: Problem, close: Findings, label: str, found: CaseFigures) -> WhatIfRow:
    """With none of the fields that say what was changed. Add-ons, tax and the risk margin are those of the `close`."""
    start, adjustments = found.start, adjustments_of(close)
    var, shortfall = (figure.estimate.with_noise(start.error) for figure in (found.var, found.shortfall))
    net, funds = None if close.net_scr is None else adjustments.net(var), funds_at(problem, start)
    ratio = None if funds is None else adjustments.solvency_ratio(funds, found.scr)
    assert found.distribution is not None
    losses, chances = found.distribution
    return WhatIfRow(
        parameter=None,
        value=None,
        copula=None,
        date=None,
        move=None,
        change=label,
        level=found.level,
        value0=start.value0,
        scr=var.value,
        interval=list(var.interval),
        expected_shortfall=shortfall.value,
        expected_shortfall_interval=list(shortfall.interval),
        tax_relief=None if net is None else adjustments.tax_relief(var.value),
        net_scr=None if net is None else net.value,
        net_scr_interval=None if net is None else list(net.interval),
        own_funds=None if funds is None else adjustments.own_funds(funds).sampled.value,
        solvency_ratio=None if ratio is None else ratio.value,
        solvency_ratio_interval=None if ratio is None else list(ratio.interval),
        risks=None,
        loss_distribution=LossDistribution(losses=losses.tolist(), exceedance=chances.tolist()),
    )


def with_what_ifs(problem: Problem, answers: Answerer, findings: Findings) -> Findings:
    if problem.what_if is None:
        return findings
    changes = _changes(problem, problem.what_if)
    answered = answers.what_ifs([change.case for change in changes])

    rows, warnings = [], list(findings.warnings)
    for (label, case, law), found in zip(changes, answered, strict=True):
        rows.append(row := what_if_row(problem, findings, label, found))
        warnings += found.extrapolation_warnings(f"With {label}: ")
        if case.managed:
            row["parameter"], row["value"] = case.managed
        if law:
            row["copula"] = law.copula_table.model_dump(exclude_none=True)
            warnings += [f"With {label}: {warning}" for warning in law.copula.warnings]
        if (beyond := found.scenarios * (1 - found.level)) < FEWEST_BEYOND:
            warnings.append(f"With {label}: the expected shortfall rests on {beyond:.0f} scenarios.")
    warnings += dict.fromkeys(found.caveat for found in answered if found.caveat)
    return replace(findings, what_if=rows, warnings=warnings)
