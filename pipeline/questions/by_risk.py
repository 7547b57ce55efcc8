"""Capital by risk: the result's `risks`, `base_loss` and `diversification`."""

from collections.abc import Sequence
from dataclasses import replace

from scrflow.pipeline.methods.findings import CapitalRow, Findings
from scrflow.pipeline.methods.loss_model import LossModel, LossPlan
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.schema.capital import CapitalTable
from scrflow.tasks.capital.case import Case
from scrflow.tasks.capital.split import RiskParts, Risks
from scrflow.tasks.capital.trial import require_loss_of_drivers
from scrflow.tasks.errors import InputError
from scrflow.tasks.estimate import Estimate

_STEPS = 3  # of the line from the base to each scenario; their error is far below that of sampling
_NOTABLE_GAP = 0.03  # of the SCR: a split that has to be stretched by more is rough


def risks_of(problem: Problem, drivers: Sequence[str]) -> Risks:
    return (problem.capital or CapitalTable()).risks_of(drivers)


def check_drivers(problem: Problem, plan: LossPlan, asker: str) -> None:
    """For a question that holds or moves drivers: the loss must follow from them."""
    values = problem.probe.sample[1]
    require_loss_of_drivers(problem.model, plan.drivers, float(values.mean()) if len(values) else 0.0, asker)


def check_risks(problem: Problem, method: str, plan: LossPlan | None) -> None:
    if (table := problem.capital) is None:
        return
    if plan is not None:
        table.risks_of(plan.drivers)
    if not table.splits:
        return
    if plan is None:
        raise InputError(
            f"[capital]: a split by risk comes from a proxy, and method {method} holds none. Set method.name "
            'to "guided" or "lsmc", or give only `own_funds`.'
        )
    check_drivers(problem, plan, "capital.by_risk" if table.risks is None else "capital.risks")


def capital_row(name: str, standalone: Estimate, contribution: Estimate) -> CapitalRow:
    return CapitalRow(
        name=name,
        standalone=standalone.value,
        standalone_interval=list(standalone.interval),
        contribution=contribution.value,
        contribution_interval=list(contribution.interval),
    )


def with_risks(problem: Problem, loss_model: LossModel, findings: Findings) -> Findings:
    if problem.capital is None or not problem.capital.splits:
        return findings
    base, base_loss, scr = loss_model.base, loss_model.base_loss, findings.scr
    assert scr is not None
    risks = risks_of(problem, tuple(base))
    shares = loss_model.contributions(RiskParts(loss_model.loss, base, risks, _STEPS), len(risks), base_loss)
    cases = [Case(held={name: base[name] for name in base if name not in own}) for own in risks.values()]

    rows, warnings = [], list(findings.warnings)
    for name, alone, share in zip(risks, loss_model.answer(cases), shares, strict=True):
        rows.append(capital_row(name, alone.var.less(base_loss).estimate, share))
        warnings += alone.extrapolation_warnings(f'For risk "{name}" alone: ')
    omits = findings.interval_omits
    if loss_model.corrected is not None:
        omits = [*omits, "misfit in the split by risk"]
    var = loss_model.total_to_split.var.sampled
    if abs(scr - var.value) > max(_NOTABLE_GAP * abs(scr), 2 * var.half_width):
        warnings.append(
            f"The split by risk is rough: it comes from a proxy whose own VaR is {var.value:.6g}, against the SCR of "
            f"{scr:.6g}. The contributions share the gap, and the standalone figures lack it. If the value rests on "
            "an entry of the state that is not among the model's `drivers`, list it there."
        )
    at_base = float(base_loss[0])
    diversification = sum(row["standalone"] for row in rows) + at_base - scr
    return replace(
        findings,
        base_loss=at_base,
        risks=rows,
        diversification=diversification,
        interval_omits=omits,
        warnings=warnings,
    )
