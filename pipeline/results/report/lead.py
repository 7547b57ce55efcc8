"""The first page of a run's report: the ratio, what drives it, and what it leaves out."""

import contextlib
import datetime
from collections.abc import Iterator, Sequence
from dataclasses import replace

from scrflow.pipeline.methods.findings import GROUPS_MISFIT
from scrflow.pipeline.results.fields import UNCHECKED, ResultFields, is_unchecked, titled
from scrflow.pipeline.results.report import orsa_text, waterfall
from scrflow.pipeline.results.report.board_tables import rounding_of
from scrflow.pipeline.results.report.head import PageHead, SummaryLine
from scrflow.pipeline.results.sections.numbers import Ends, Rounding, formatter, per_cent, years
from scrflow.pipeline.results.summary import headline, interval_name
from scrflow.pipeline.results.words import listed, named

_MOST_NAMED = 3

UNCHECKED_CAUTION = (
    f"These figures are {UNCHECKED}. They come from a formula that was fitted to the model, and their intervals leave "
    "out that formula's error."
)
_ALWAYS_LEFT_OUT = (
    ("Tiers", "All own funds count as eligible."),
    ("Ring-fencing", "A gain in one fund may offset a loss in any other."),
    ("The MCR", "The Minimum Capital Requirement is not calculated."),
)
MODEL_LEFT_OUT = ("Errors in the model", "An interval shows the simulation's error. Model and data are taken as given.")


def _solvency_lines(result: ResultFields, scr: float, money: Rounding) -> Iterator[SummaryLine]:
    name = interval_name(result)
    if result.solvency_ratio is not None:
        yield SummaryLine.of("Solvency ratio", result.solvency_ratio, result.solvency_ratio_interval, per_cent, name)
    if result.own_funds is not None:
        line = SummaryLine.of("Own funds", result.own_funds, result.own_funds_interval, money, name)
        yield line if result.own_funds_interval else replace(line, remark="taken as exact")
    if result.net_scr is not None and waterfall.is_adjusted(result):
        yield SummaryLine.of("Net SCR", result.net_scr, result.net_scr_interval, money, name)
    else:
        yield SummaryLine.of("SCR", scr, result.interval, money, name)


def _cautions(result: ResultFields, level: float, money: Rounding) -> Iterator[str]:
    if is_unchecked(result):
        yield UNCHECKED_CAUTION
    if (own := result.correction) and own["scr"] != result.scr:
        line = SummaryLine.of("", own["scr"], own["interval"], money)
        yield f"This page uses the proxy's own value at risk. Valuations correct it to {line.figure} ({line.remark})."
    if (level, result.horizon) != (0.995, 1):
        yield (
            f"These figures are at {100 * level:.10g}% over {years(result.horizon)}. Solvency II asks for 99.5% over "
            "one year, so they are not its SCR or ratio."
        )


def _cover(result: ResultFields, scr: float, money: Rounding) -> str:
    if result.own_funds is None:
        return "There is no solvency ratio, since the job gives no own funds."
    name, needed = ("net SCR", result.net_scr or 0.0) if waterfall.is_adjusted(result) else ("SCR", scr)
    margin = f", after a risk margin of {money(result.risk_margin)}," if result.risk_margin else ""
    if result.solvency_ratio is None:
        return f"There is no solvency ratio, since the {name} cannot be told from zero or is below it."
    low, high = result.solvency_ratio_interval or (result.solvency_ratio,) * 2
    if low < 1 <= high:
        return f"The run cannot tell whether own funds{margin} cover the {name}: the ratio's interval holds 100%."
    surplus = result.own_funds - needed
    gap = money.showing(surplus)(abs(surplus))
    return f"Own funds{margin} {'exceed' if surplus >= 0 else 'fall short of'} the {name} by {gap}."


def _largest(noun: str, parts: Sequence[tuple[str, float, Ends]], money: Rounding) -> str:
    """`parts` are contributions to the VaR, each with its name and interval. One that rounds to zero is not named."""
    ranked = [(named(name), money(amount, ends)) for name, amount, ends in sorted(parts, key=lambda part: -part[1])]
    costs = [f"{name} ({figure})" for name, figure in ranked if figure.strip("0.,") and figure[0] != "-"]
    if len(parts) < 2 or not costs:
        return ""
    after = " after diversification" if noun in ("risk", "unit") else ""  # the waterfall has them alone
    text = f"By {noun}, the largest parts of that loss{after}: {listed(costs[:_MOST_NAMED])}."
    name, figure = ranked[-1]
    return f"{text} The largest offset: {name} (a gain of {figure[1:]})." if figure[0] == "-" else text


def _tax(result: ResultFields, scr: float, money: Rounding) -> Iterator[str]:
    if not result.tax or result.tax_relief is None:
        return
    rate, limit, add_ons = result.tax["rate"], result.tax["limit"], sum((result.add_ons or {}).values())
    low, high = (rate * (end + add_ons) for end in result.interval or (scr, scr))
    if low > limit:
        yield (
            f"Tax relief is held at its limit of {money(limit)}. At {100 * rate:.6g}% it would be "
            f"{money(rate * (scr + add_ons))}, so any further loss adds to the net SCR in full."
        )
    else:
        state = "is below" if high <= limit else "cannot be told from"
        yield f"Tax relief of {money(result.tax_relief)}, at {100 * rate:.6g}%, {state} its limit of {money(limit)}."


def _sentences(result: ResultFields, scr: float, level: float, money: Rounding) -> Iterator[str]:
    yield _cover(result, scr, money)
    var = (
        f"the value at risk of {money(scr, result.interval)}: the loss over {years(result.horizon)} that is exceeded "
        f"with a chance of {100 * (1 - level):.6g}%."
    )
    is_net = waterfall.is_adjusted(result)
    yield f"The {'net ' if is_net else ''}Solvency Capital Requirement (SCR) {'starts from' if is_net else 'is'} {var}"
    for noun, rows in (("risk", result.risks), ("unit", result.units)):
        parts = [(row["name"], row["contribution"], row["contribution_interval"]) for row in rows or ()]
        yield _largest(noun, parts, money)
    groups = [(group["name"], group["scr"], group.get("interval")) for group in result.groups or ()]
    if text := _largest(waterfall.group_noun(result), groups, money):
        yield f"{text} This split is {UNCHECKED}." if GROUPS_MISFIT in result.interval_omits else text
    if not result.risks:
        yield "The job asks for no split by risk, so this report cannot say which risks drive the figure."
    yield from _tax(result, scr, money)
    yield orsa_text.margin_sentences(result)
    if result.orsa:
        yield orsa_text.cash_sentence(result)
        yield orsa_text.breach_sentence(result)


def left_out(*, has_tax: bool, has_add_ons: bool, has_risk_margin: bool) -> list[tuple[str, str]]:
    optional = (
        (has_tax, "Tax", "No relief is taken off the SCR."),
        (has_add_ons, "Add-ons", "Nothing is added for risks outside the model, such as operational risk."),
        (has_risk_margin, "The risk margin", "None is taken off the own funds that the job or its model gives."),
    )
    return [*((name, meaning) for has, name, meaning in optional if not has), *_ALWAYS_LEFT_OUT, MODEL_LEFT_OUT]


def _without_scr(result: ResultFields) -> tuple[str, SummaryLine, str]:
    """The title, the figure and its meaning."""
    if result.mean is not None:
        error = result.standard_error or 0.0
        money = Rounding.around(result.mean, result.mean_interval)
        line = SummaryLine.of("Mean", result.mean, result.mean_interval, money.showing(error))
        if result.mean_interval is None:
            remark = "No interval: this run cannot estimate its own error."
            if result.standard_error is not None:
                remark = f"No interval. The grid estimates its own error at {error:.3g}, which is no bound."
            line = replace(line, figure=formatter(result.mean)(result.mean), remark=remark)
        return "Expected value", line, "The mean is the expected output of the model. This run gives no SCR or ratio."
    if found := result.effective_dimension:
        low, high = found["truncation_range"]
        figure, remark = f"{found['truncation']} of {found['nominal']}", f"95% range {low} to {high}"
        return (
            "Effective dimension",
            SummaryLine("Truncation dimension", found["truncation"], (low, high), figure, remark),
            "It is how many of a path's leading normals explain the share of the variance that the job asks for.",
        )
    meaning = "The run fitted a proxy, but its drivers have no real-world distribution."
    return "Proxy", SummaryLine("Proxy", None, None, "No SCR", ""), meaning


def facts(date: str | None, currency: str | None) -> list[tuple[str, str]]:
    with contextlib.suppress(ValueError):
        day = datetime.date.fromisoformat(date or "")
        date = f"{day.day} {day:%B %Y}"
    return [*([("As at", date)] if date else []), ("Amounts in", currency or "the model's own units")]


def lead(result: ResultFields, warnings: list[str]) -> PageHead:
    head = PageHead(
        kind="Solvency report",
        title=result.entity or "Solvency Capital Requirement",
        run=headline(result),
        facts=facts(result.date, result.currency),
        lines=[],
        warnings=warnings,
        advice=result.advice,
        source=f"the store {result.store}",
    )
    if result.scr is None or result.level is None:
        title, line, meaning = _without_scr(result)
        return replace(
            head,
            kind="Simulation report",
            title=result.entity or title,
            lines=[line],
            sentences=[meaning],
            left_out=[MODEL_LEFT_OUT],
        )
    money, (title, bars) = rounding_of(result), waterfall.bars(result)
    return replace(
        head,
        lines=list(_solvency_lines(result, result.scr, money)),
        cautions=list(_cautions(result, result.level, money)),
        waterfall_title=titled(title, result),
        waterfall=waterfall.laid_out(bars, money),
        sentences=list(filter(None, _sentences(result, result.scr, result.level, money))),
        left_out=left_out(
            has_tax=bool(result.tax), has_add_ons=bool(result.add_ons), has_risk_margin=result.risk_margin is not None
        ),
    )
