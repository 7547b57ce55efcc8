"""Tables of the reported figures: from the VaR to the ratio, and profit and loss."""

from collections.abc import Iterator
from typing import Any

from scrflow.pipeline.methods.findings import WhatIfRow
from scrflow.pipeline.results.fields import UNCHECKED, ResultFields, is_unchecked, titled
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.capital import moves_of, value_changes_of
from scrflow.pipeline.results.sections.numbers import formatter, percent, ratio, years
from scrflow.pipeline.schema.orsa import MarginTable

_TERMINAL_RISKS = 4  # columns of the modelled change
_NO_ENDS = (None, None)


def not_allowed_for(result: ResultFields) -> str:
    """What the job gives no figure for, as in "tax and the risk margin". Empty if it gives all."""
    stated = {"add-ons": result.add_ons, "tax": result.tax, "the risk margin": result.risk_margin}
    names = [name for name, value in stated.items() if value is None]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def is_at_tax_limit(result: ResultFields) -> bool:
    return result.tax is not None and result.tax["rate"] > 0 and result.tax_relief == result.tax["limit"]


def margin_rule(result: ResultFields) -> str:
    """Empty unless the run computed the risk margin."""
    if not (rule := result.risk_margin_rule):
        return ""
    text = (
        f"The risk margin's rule has a cost of capital of {100 * rule['cost']:.10g}%, a decay of "
        f"{rule['decay']:.10g} a year, and a floor of {rule['floor']:.10g}."
    )
    if rule == MarginTable().model_dump():
        text += (
            " This is the rule from 30 January 2027 (Delegated Regulation 2015/35, Articles 37 and 39, as amended by "
            "2026/269)."
        )
    return text


def _to_the_ratio(result: ResultFields, scr: float, net_scr: float) -> Section:
    """The ratio has columns of its own, so that each column has one unit."""
    number = formatter(10 * max(abs(scr), abs(net_scr)))
    rows: list[list[Any]] = [["VaR", scr, *(result.interval or _NO_ENDS)]]
    rows += [[f"add-on: {name}", amount, *_NO_ENDS] for name, amount in (result.add_ons or {}).items()]
    notes = []
    if result.tax is not None:
        rows.append(["tax relief", 0.0 - (result.tax_relief or 0.0), *_NO_ENDS])
        rate, limit = percent(result.tax["rate"]), f"{result.tax['limit']:,.15g}"
        reached = ", which it has reached" if is_at_tax_limit(result) else ""
        notes.append(f"Tax relief is {rate} of the VaR and any add-ons, up to a limit of {limit}{reached}.")
    rows.append(["net SCR", net_scr, *(result.net_scr_interval or _NO_ENDS)])
    if result.own_funds is None:
        notes.append("For the solvency ratio, give capital.own_funds.")
    else:
        if result.risk_margin is not None:
            ends = [0.0 - end for end in reversed(result.risk_margin_interval or ())] or _NO_ENDS
            rows.append(["own funds before the risk margin", result.own_funds + result.risk_margin, *_NO_ENDS])
            rows.append(["risk margin", 0.0 - result.risk_margin, *ends])
            notes.append(margin_rule(result))
        rows.append(["own funds", result.own_funds, *(result.own_funds_interval or _NO_ENDS)])
    headings, formats = ["step", "amount", "95% from", "to"], [str, *[number] * 3]
    if result.solvency_ratio is not None:
        rows = [[*row, None, *_NO_ENDS] for row in rows]
        rows.append(
            ["solvency ratio", None, *_NO_ENDS, result.solvency_ratio, *(result.solvency_ratio_interval or _NO_ENDS)]
        )
        headings, formats = [*headings, "ratio", "95% from", "to"], [*formats, *[ratio] * 3]
    if lacking := not_allowed_for(result):
        notes.append(f"The job gives nothing for {lacking}.")
    title = "From the VaR to the ratio" + (f": {UNCHECKED}" if is_unchecked(result) else "")
    note = " ".join(filter(None, notes))
    return Section(title, headings, rows, formats, note, terminal_rows=0)  # the summary has these lines


def _what_ifs(result: ResultFields, what_ifs: list[WhatIfRow]) -> Section:
    number = formatter(10 * max(abs(row["net_scr"] or 0.0) for row in what_ifs))
    headings, formats = ["change", "VaR", "tax relief", "net SCR", "95% from", "to"], [str, *[number] * 5]
    rows: list[list[Any]] = [
        [row["change"], row["scr"], row["tax_relief"], row["net_scr"], *(row["net_scr_interval"] or _NO_ENDS)]
        for row in what_ifs
    ]
    if result.own_funds is not None:
        headings, formats = (
            [*headings, "own funds", "solvency ratio", "95% from", "to"],
            [*formats, number, *[ratio] * 3],
        )
        for cells, row in zip(rows, what_ifs, strict=True):
            cells += [row["own_funds"], row["solvency_ratio"], *(row["solvency_ratio_interval"] or _NO_ENDS)]
    note = "Add-ons, the tax limit and the risk margin stay as the job states them."
    if result.risk_margin_rule:
        note = "Add-ons and the tax limit stay as the job states them, and the risk margin is not computed again."
    if any(row["level"] != result.level for row in what_ifs):
        note += " They are not scaled to another level, so such a row shows only what the VaR does."
    return Section(titled("Net SCR after each change", result), headings, rows, formats, note, terminal_rows=50)


def _own_funds_by_risk(moves: list[WhatIfRow], close: float) -> dict[str, list[float]]:
    """A move's risks are of the model's value, which falls as own funds rise if it is a liability."""
    changes = value_changes_of(moves)
    totals = [sum(step["change"] for step in row["risks"] or ()) for row in moves]
    agreement = sum(((row["own_funds"] or 0.0) - close) * total for row, total in zip(moves, totals, strict=True))
    largest = max((abs(amount) for amounts in changes.values() for amount in amounts), default=0.0)
    if abs(agreement) <= (1e-6 * largest) ** 2:  # the risks offset in every move, so nothing shows which it is
        return {}
    return {name: [own if agreement > 0 else 0.0 - own for own in amounts] for name, amounts in changes.items()}


def _profit_and_loss(result: ResultFields, moves: list[WhatIfRow], close: float) -> Section:
    by_risk, rows = _own_funds_by_risk(moves, close), []
    for place, row in enumerate(moves):
        if (actual := row.get("actual_own_funds")) is not None:
            modelled = [*(amounts[place] for amounts in by_risk.values()), (row["own_funds"] or 0.0) - close]
            unexplained = [row["unexplained"], *(row["unexplained_interval"] or _NO_ENDS)]
            rows.append([row["change"], *modelled, actual - close, *unexplained, row["percentile"]])
    return Section(
        titled("Profit and loss", result),
        ["move", *by_risk, "modelled", "actual", "unexplained", "95% from", "to", "percentile"],
        rows,
        [str, *[formatter(10 * (result.scr or close))] * (len(by_risk) + 5), percent],
        "Each amount is a change in own funds since the close, so a profit is positive. The percentile is the chance "
        f"that the model gave, at the close, to a loss no larger than the actual one over {years(result.horizon)}. "
        "A loss over a shorter time will tend to lie nearer the middle.",
        terminal_rows=50 if len(by_risk) <= _TERMINAL_RISKS else 0,
    )


def profit_and_loss(result: ResultFields) -> Iterator[Section]:
    moves = moves_of(result)
    if result.own_funds is not None and any(row.get("actual_own_funds") is not None for row in moves):
        yield _profit_and_loss(result, moves, result.own_funds)


def sections(result: ResultFields) -> Iterator[Section]:
    if result.scr is not None and result.net_scr is not None:
        yield _to_the_ratio(result, result.scr, result.net_scr)
    if what_ifs := [row for row in result.what_if or () if row.get("net_scr") is not None and row["move"] is None]:
        yield _what_ifs(result, what_ifs)
    yield from profit_and_loss(result)
