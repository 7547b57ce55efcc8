"""Tables about where the capital comes from, and what market moves do to it."""

from collections.abc import Iterator, Sequence

from scrflow.pipeline.methods.findings import CapitalRow, WhatIfRow
from scrflow.pipeline.results.fields import ResultFields, titled
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import formatter, ratio

_HEADINGS = ("standalone", "95% from", "to", "contribution", "95% from", "to", "share of SCR")
_TERMINAL_RISKS = 6  # columns of the split of each move


def by_size(rows: list[CapitalRow]) -> list[CapitalRow]:
    return sorted(rows, key=lambda row: -abs(row["standalone"]))


def has_base_loss(base_loss: float, scr: float) -> bool:
    """Beyond rounding."""
    return abs(base_loss) > 1e-9 * abs(scr)


def _cells(name: str, row: CapitalRow) -> list[str | float | None]:
    return [name, row["standalone"], *row["standalone_interval"], row["contribution"], *row["contribution_interval"]]


def _less(name: str, gain: float, interval: Sequence[float] | None) -> list[str | float | None]:
    low, high = (-interval[1], -interval[0]) if interval else (None, None)
    return [name, 0.0 - gain, low, high, None, None, None]


def _tree(rows: list[CapitalRow], within: str = "") -> Iterator[list[str | float | None]]:
    """A risk's parts and their diversification follow it, and lead to its standalone figure."""
    for row in by_size(rows):
        yield _cells(name := within + row["name"], row)
        if "risks" in row:
            yield from _tree(row["risks"], f"{name} / ")
            yield _less(f"{name} / diversification", row["diversification"], row["diversification_interval"])


def _split(title: str, noun: str, rows: list[CapitalRow], result: ResultFields, base_loss: float, note: str) -> Section:
    """The lines under the parts lead each column to the SCR."""
    scr, table = result.scr or 0.0, list(_tree(rows))
    if has_base_loss(base_loss, scr):
        ends = result.base_loss_interval or (None, None)
        table.append(["loss at the base", base_loss, *ends, base_loss, *ends])
    gain = sum(row["standalone"] for row in rows) + base_loss - scr
    table.append(_less("diversification", gain, result.diversification_interval if rows is result.risks else None))
    table.append(["SCR", scr, None, None, scr, None, None])
    shares = [part / scr if isinstance(part := row[4], float) and scr else None for row in table]
    number = formatter(10 * max(abs(scr), *(abs(row["standalone"]) for row in rows)))
    return Section(
        titled(title, result),
        [noun, *_HEADINGS],
        [[*row, share] for row, share in zip(table, shares, strict=True)],
        [str, *[number] * 6, ratio],
        note,
        terminal_rows=60,
    )


def moves_of(result: ResultFields) -> list[WhatIfRow]:
    return [row for row in result.what_if or () if row.get("move") is not None]


def _moves(rows: list[WhatIfRow], title: str) -> Section:
    number = formatter(10 * max(abs(row["scr"]) for row in rows))
    has_funds, has_net = rows[0]["own_funds"] is not None, rows[0].get("net_scr") is not None
    shared = sum(row.get("interpolated", False) for row in rows)

    def solvency(row: WhatIfRow) -> list[float | None]:
        low, high = row["solvency_ratio_interval"] or (None, None)
        return [row["own_funds"], row["solvency_ratio"], low, high] if has_funds else []

    def net(row: WhatIfRow) -> list[float | None]:
        return [row["net_scr"]] if has_net else []

    headings, formats = ["move", "value today", "SCR", "95% from", "to"], [str, *[number] * 4]
    if has_net:
        headings.append("net SCR")
        formats.append(number)
    if has_funds:
        headings += ["own funds", "solvency ratio", "95% from", "to"]
        formats += [number, ratio, ratio, ratio]
    return Section(
        title,
        headings,
        [[row["change"], row["value0"], row["scr"], *row["interval"], *net(row), *solvency(row)] for row in rows],
        formats,
        "Each move starts from the job's own base. Today's value moves with it, and the year's shocks are centred on "
        "the new base. The business is as it was: nothing has aged, been sold or been rebalanced."
        + (" Add-ons, the tax limit and the risk margin stay as at the close." if has_net else "")
        + (f" {len(rows) - shared} moves were valued, and the others share their valuations." if shared else "")
        + ("" if has_funds else " For the solvency ratio, give capital.own_funds."),
        terminal_rows=50,
    )


def value_changes_of(rows: list[WhatIfRow]) -> dict[str, list[float]]:
    """In each move, for the risks that have moved in any."""
    changes: dict[str, list[float]] = {}
    for step in (step for row in rows for step in row["risks"] or ()):
        changes.setdefault(step["name"], []).append(step["change"])
    return {name: amounts for name, amounts in changes.items() if any(amounts)}


def _value_changes(rows: list[WhatIfRow], changes: dict[str, list[float]]) -> Section:
    names, table = list(changes), [[*amounts, sum(amounts)] for amounts in zip(*changes.values(), strict=True)]
    number = formatter(10 * max(abs(amount) for amounts in table for amount in amounts))
    return Section(
        "Change in value by risk",
        ["move", *names, "total"],
        [[row["change"], *amounts] for row, amounts in zip(rows, table, strict=True)],
        [str, *[number] * (len(names) + 1)],
        "Along the straight line from the job's base to the new one, so no order is chosen and nothing is left over.",
        terminal_rows=50 if len(names) <= _TERMINAL_RISKS else 0,
    )


def sections(result: ResultFields) -> Iterator[Section]:
    if result.units and result.scr is not None:
        note = (
            "Each figure is of the group's share. A standalone figure is the unit's own VaR on the group's scenarios, "
            "and a contribution is its expected loss when the group's loss is the SCR."
        )
        yield _split("Capital by unit", "unit", result.units, result, 0.0, note)
    if result.risks and result.scr is not None:
        note = (
            "A standalone figure is the VaR with the other risks at their base, less the loss at the base. A "
            "contribution is the risk's expected part of the loss when that is the SCR."
        )
        yield _split("Capital by risk", "risk", result.risks, result, result.base_loss or 0.0, note)
    if moves := moves_of(result):
        yield _moves(moves, titled("After market moves", result))
    if changes := value_changes_of(moves):
        yield _value_changes(moves, changes)
