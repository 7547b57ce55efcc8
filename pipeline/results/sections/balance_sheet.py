"""The table of the balance sheet."""

from collections.abc import Iterator

from scrflow.pipeline.methods.findings import GROUPS_MISFIT, BalanceSheetRow
from scrflow.pipeline.results.fields import UNCHECKED, ResultFields, is_unchecked
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import formatter

_NOTE = (
    '"At the SCR" is the mean at the horizon, over the scenarios whose loss is the SCR. A contribution is the fall '
    "from today times the item's weight in own funds. The contributions sum to the SCR."
)


def _row(line: BalanceSheetRow) -> list[str | float | None]:
    return [
        line["item"],
        line["fund"],
        line["weight"],
        line["today"],
        line["at_scr"],
        *line["at_scr_interval"],
        line["contribution"],
    ]


def sections(result: ResultFields) -> Iterator[Section]:
    if not (lines := result.balance_sheet) or result.scr is None or result.value0 is None:
        return
    later = [result.value0 - amount for amount in (result.scr, *(result.interval or ())[::-1])]
    rows = [*map(_row, lines), ["Weighted sum", None, None, result.value0, *later, result.scr]]
    headings = ["item", "fund", "weight", "today", "at the SCR", "95% from", "to", "contribution"]
    formats = [str, str, "{:g}".format, *[formatter(100 * abs(result.scr))] * 5]
    used = [i for i in range(len(headings)) if any(row[i] is not None for row in rows[:-1])]
    is_proxy_only = is_unchecked(result) or GROUPS_MISFIT in result.interval_omits
    yield Section(
        "Balance sheet, today and at the SCR" + (f": {UNCHECKED}" if is_proxy_only else ""),
        [headings[i] for i in used],
        [[row[i] for i in used] for row in rows],
        [formats[i] for i in used],
        _NOTE,
        terminal_rows=25,
    )
