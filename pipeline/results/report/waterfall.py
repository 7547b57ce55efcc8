"""The steps from the standalone risks to the net SCR, few enough for a first page."""

from collections.abc import Sequence

from scrflow.pipeline.methods.findings import CapitalRow
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.head import ShownBar, WaterfallBar
from scrflow.pipeline.results.sections.capital import by_size, has_base_loss
from scrflow.pipeline.results.sections.numbers import Rounding
from scrflow.pipeline.results.words import named

_MOST_RISKS, _MOST_ADD_ONS, _LONGEST_NAME = 8, 2, 36


def gathered(steps: Sequence[WaterfallBar], most: int, noun: str) -> list[WaterfallBar]:
    """At most so many, in their own order, with the smallest as one."""
    if len(steps) <= most:
        return list(steps)
    ranked = sorted(range(len(steps)), key=lambda place: -abs(steps[place].amount))
    kept, others = sorted(ranked[: most - 1]), ranked[most - 1 :]
    rest = WaterfallBar(f"{len(others):,} other {noun}", sum(steps[place].amount for place in others))
    return [*(steps[place] for place in kept), rest]


def is_adjusted(result: ResultFields) -> bool:
    """Whether add-ons or tax lie between the VaR and the SCR that the ratio uses."""
    return result.net_scr is not None and bool(result.add_ons or result.tax)


def group_noun(result: ResultFields) -> str:
    return "fund" if result.balance_sheet else "group"


def standalone_steps(rows: Sequence[CapitalRow], result: ResultFields, noun: str, most: int) -> list[WaterfallBar]:
    """They sum to the VaR. The rows are the result's risks or its units, as `noun` says."""
    alone = [WaterfallBar(row["name"], row["standalone"], interval=row["standalone_interval"]) for row in rows]
    steps, scr, ends = gathered(alone, most, f"{noun}s"), result.scr or 0.0, None
    if noun == "risk" and result.base_loss and has_base_loss(result.base_loss, scr):
        steps.append(WaterfallBar("loss at the base", result.base_loss, interval=result.base_loss_interval))
    if noun == "risk" and (gain := result.diversification_interval):
        ends = (-gain[1], -gain[0])
    return [*steps, WaterfallBar("diversification", scr - sum(step.amount for step in steps), interval=ends)]


def _to_the_var(result: ResultFields) -> tuple[str, list[WaterfallBar]]:
    """What the steps are, and the steps."""
    if rows := result.risks or result.units:
        noun, rows = "risk" if result.risks else "unit", [row for row in by_size(rows) if row["standalone"]]
        return f"each {noun} alone", standalone_steps(rows, result, noun, _MOST_RISKS)
    if result.groups and len(result.groups) > 1:
        ranked = sorted(result.groups, key=lambda group: -group["scr"])
        parts = [WaterfallBar(group["name"], group["scr"], interval=group.get("interval")) for group in ranked]
        return f"each {group_noun(result)}'s contribution", gathered(parts, _MOST_RISKS, f"{group_noun(result)}s")
    return "the value at risk", []


def bars(result: ResultFields) -> tuple[str, list[WaterfallBar]]:
    """With their title. There are none if the SCR would stand alone."""
    assert result.scr is not None
    start, steps = _to_the_var(result)
    if result.net_scr is None or not is_adjusted(result):
        total = WaterfallBar("SCR", result.scr, is_total=True, interval=result.interval)
        return f"From {start} to the SCR", [*steps, total] if steps else []
    steps.append(WaterfallBar("Value at risk", result.scr, is_total=True, interval=result.interval))
    add_ons = [WaterfallBar(f"add-on: {name}", amount) for name, amount in (result.add_ons or {}).items()]
    steps += gathered(add_ons, _MOST_ADD_ONS, "add-ons")
    if result.tax:
        steps.append(WaterfallBar("tax relief", -(result.tax_relief or 0.0)))
    steps.append(WaterfallBar("Net SCR", result.net_scr, is_total=True, interval=result.net_scr_interval))
    return f"From {start} to the net SCR", steps


def figure_of(bar: WaterfallBar, rounding: Rounding) -> str:
    text = rounding(bar.amount, bar.interval)
    is_rise = not bar.is_total and bar.amount > 0 and bool(text.strip("0.,"))
    return f"+{text}" if is_rise else text.replace("-", "\N{MINUS SIGN}")


def spans(steps: Sequence[WaterfallBar]) -> list[tuple[float, float]]:
    """Where each bar starts and ends."""
    found: list[tuple[float, float]] = []
    for bar in steps:
        start = 0.0 if bar.is_total or not found else found[-1][1]
        found.append((start, start + bar.amount))
    return found


def laid_out(steps: Sequence[WaterfallBar], rounding: Rounding) -> list[ShownBar]:
    ends = [0.0, *(end for _, end in spans(steps))]
    low, reach = min(ends), max(ends) - min(ends) or 1.0
    return [
        ShownBar(
            named(bar.name, _LONGEST_NAME),
            bar.amount,
            figure_of(bar, rounding),
            bar.is_total,
            (min(span) - low) / reach,
            abs(bar.amount) / reach,
            bar.interval,
        )
        for bar, span in zip(steps, spans(steps), strict=True)
    ]
