"""From the change in the VaR to the changes in the net SCR, own funds and the solvency ratio."""

from dataclasses import replace

from scrflow.pipeline.questions.solvency import adjustments_of
from scrflow.pipeline.results.compared import COMPUTED_MARGIN, TABLE_STEPS, ReportedStep
from scrflow.pipeline.results.result import Result
from scrflow.pipeline.schema.balance_sheet import differ_as_currencies

_ROUNDING = 1e-13  # of the largest figure


def reported_warnings(before: Result, after: Result) -> list[str]:
    if differ_as_currencies(before.currency, after.currency):
        return [
            f'The earlier run is in "{before.currency}" and the later in "{after.currency}". Nothing is converted, so '
            "a change in an amount means nothing, and only the ratios can be compared."
        ]
    if None in (before.scr, after.scr) or (before.net_scr is None) == (after.net_scr is None):
        return []
    name, bare = ("earlier", before) if before.net_scr is None else ("later", after)
    lacking = "add-ons or tax relief" if bare.risk_margin_rule else "add-ons, tax relief or risk margin"
    return [f"The {name} run has no [balance_sheet], so it counts as having no {lacking}."]


def projection_advice(before: Result, after: Result) -> list[str]:
    if not (before.orsa or after.orsa):
        return []
    return [
        "Only today's figures are compared, and not the years that [orsa] projects. To set policies side by side on "
        "the same paths, name them in orsa.policies."
    ]


def _changes(before: Result, after: Result, var_change: float) -> dict[str, tuple[float, float]]:
    """By step, those in the net SCR and in own funds. Tax follows the VaR and the add-ons on the earlier terms."""
    assert before.scr is not None and after.scr is not None
    old, new = adjustments_of(before), adjustments_of(after)
    on_old_terms = replace(old, add_ons=new.add_ons)
    moved = old.tax_relief(after.scr)
    add_ons, tax, margin = TABLE_STEPS
    if before.risk_margin_rule or after.risk_margin_rule:
        margin = COMPUTED_MARGIN
    margin_change = new.risk_margin - old.risk_margin
    return {
        "VaR": (var_change, 0.0),
        "the runs' own errors": (after.scr - before.scr - var_change, 0.0),
        "tax relief on that": (old.tax_relief(before.scr) - moved, 0.0),
        add_ons: (on_old_terms.net_scr(after.scr) - old.net_scr(after.scr), 0.0),
        tax: (on_old_terms.tax_relief(after.scr) - new.tax_relief(after.scr), 0.0),
        "own funds before the risk margin": (0.0, (after.own_funds or 0.0) - (before.own_funds or 0.0) + margin_change),
        margin: (0.0, 0.0 - margin_change),
    }


def reported_steps(before: Result, after: Result, var_change: float) -> list[ReportedStep] | None:
    """Of two runs that each have an SCR. Each column sums to the later run's figure less the earlier one's."""
    has_funds = before.own_funds is not None and after.own_funds is not None
    if differ_as_currencies(before.currency, after.currency) or not (
        has_funds or before.net_scr is not None or after.net_scr is not None
    ):
        return None
    rounding = _ROUNDING * max(abs(figure or 0.0) for run in (before, after) for figure in (run.scr, run.own_funds))
    changes = {
        name: [amount if abs(amount) > rounding else 0.0 for amount in amounts]
        for name, amounts in _changes(before, after, var_change).items()
    }
    levels = [(adjustments_of(before).net_scr(before.scr or 0.0), before.own_funds or 0.0)]
    for net, funds in changes.values():
        levels.append((levels[-1][0] + net, levels[-1][1] + funds))
    has_ratio = None not in (before.solvency_ratio, after.solvency_ratio) and all(net > 0 for net, _ in levels)
    return [
        ReportedStep(
            name=name,
            net_scr=net,
            own_funds=funds if has_funds else None,
            solvency_ratio=end[1] / end[0] - start[1] / start[0] if has_ratio else None,
        )
        for (name, (net, funds)), start, end in zip(changes.items(), levels[:-1], levels[1:], strict=True)
    ]
