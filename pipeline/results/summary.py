"""A result in words and aligned figures."""

import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from scrflow.pipeline.results import scratch
from scrflow.pipeline.results.fields import UNCHECKED, ResultFields, is_unchecked
from scrflow.pipeline.results.sections import (
    Section,
    balance_sheet,
    capital,
    orsa,
    portfolio,
    proxy,
    real_world,
    reported,
    simulation,
    stresses,
)
from scrflow.pipeline.results.sections.numbers import formatter, percent, ratio, years
from scrflow.pipeline.results.sections.reported import is_at_tax_limit, not_allowed_for
from scrflow.storage.readers.text import as_typed

_Lines = Iterator[tuple[str, str]]

_SHORT_SECONDS = 5  # such a run is mostly start-up

MODEL_ERROR = "errors in the model or its parameters"
"""No interval covers these."""


def risk_formatter(result: ResultFields) -> Callable[[float], str]:
    return formatter(max(map(abs, (result.scr or result.value0 or 0.0, *(result.interval or ())))))


def interval_name(result: ResultFields) -> str:
    return "the fit's noise spans" if is_unchecked(result) else "95% interval"


def _figure(
    number: Callable[[float], str],
    value: float,
    interval: Sequence[float] | None,
    exact: float | None,
    name: str = "95% interval",
) -> str:
    within = f"   {name} {number(interval[0])} to {number(interval[1])}" if interval else ""
    return number(value) + within + ("" if exact is None else f"   exact {number(exact)}")


def _reported(result: ResultFields) -> _Lines:
    number, name = risk_formatter(result), interval_name(result)
    if result.add_ons:
        yield "Add-ons", number(sum(result.add_ons.values()))
    if result.tax is not None and result.tax_relief is not None:
        yield "Tax relief", number(result.tax_relief) + ("   at its limit" if is_at_tax_limit(result) else "")
    if result.net_scr is not None:
        yield "Net SCR", _figure(number, result.net_scr, result.net_scr_interval, None, name)
    if result.risk_margin is not None and result.risk_margin_interval:
        yield "Risk margin", _figure(number, result.risk_margin, result.risk_margin_interval, None)
    if result.own_funds is not None:
        margin = f"   after a risk margin of {number(result.risk_margin)}" if result.risk_margin else ""
        yield "Own funds", number(result.own_funds) + margin
    if result.solvency_ratio is not None:
        figure = _figure(ratio, result.solvency_ratio, result.solvency_ratio_interval, None, name)
        figure += ", as the job states it" if result.orsa_today and result.orsa_today["ratio_is_stated"] else ""
        yield "Solvency ratio", figure + (f"   before {lacking}" if (lacking := not_allowed_for(result)) else "")


def _risk(result: ResultFields) -> _Lines:
    if result.scr is None or result.level is None:
        return
    number, name = risk_formatter(result), interval_name(result)
    scr = _figure(number, result.scr, result.interval, result.exact_scr, name)
    yield f"SCR ({100 * result.level:.10g}% VaR)", f"{scr}   {UNCHECKED}" if is_unchecked(result) else scr
    if (found := result.correction) and found["scr"] != result.scr:
        yield "Corrected by valuations", _figure(number, found["scr"], found["interval"], None)
    if (shortfall := result.expected_shortfall) is not None:
        interval, exact = result.expected_shortfall_interval, result.exact_expected_shortfall
        yield "Expected shortfall", _figure(number, shortfall, interval, exact, name)
    if result.value0 is not None:
        error = result.value0_standard_error
        yield "Value today", number(result.value0) + ("" if error is None else f"   standard error {number(error)}")
    yield from _reported(result)
    if result.inner_bias is not None:
        yield "Inner bias", f"{number(result.inner_bias)}   estimated, and not subtracted"
    if (chance := result.exceedance_probability) is not None:
        label = f"P(loss > {result.threshold:g})"
        yield label, _figure("{:.4g}".format, chance, result.exceedance_interval, None)
    if result.tolerance_met is not None:
        yield "Tolerance", "met" if result.tolerance_met else "NOT MET"
    for name, value in (result.figures or {}).items():
        yield name[:1].upper() + name[1:], formatter(value)(value)


def _mean(result: ResultFields) -> _Lines:
    if result.mean is None:
        return
    number = formatter(result.mean, result.standard_error or 0.0)
    yield "Mean", _figure(number, result.mean, result.mean_interval, result.exact_mean)
    if result.standard_error is not None:
        yield "Standard error" if result.mean_interval else "Estimated error", f"{result.standard_error:.3g}"
    yield "Variance", f"{result.variance:.6g}"
    if result.default_probability is not None:
        yield "Default probability", percent(result.default_probability)


def _dimension(result: ResultFields) -> _Lines:
    if not (found := result.effective_dimension):
        return
    low, high = found["truncation_range"]
    yield "Nominal dimension", f"{found['nominal']}, with paths by {found['paths']}"
    yield "Truncation dimension", f"{found['truncation']}   95% range {low} to {high}"
    if found["superposition"] is not None:
        doubt = "" if found["superposition_settled"] else "   not settled: raise method.samples"
        order = "more than 2" if found["superposition"] > 2 else found["superposition"]
        yield "Superposition dimension", f"{order}{doubt}"
    if (share := found["first_order_share"]) is not None:
        yield "First-order share", f"{100 * share:.2f}%"
    yield "Mean dimension", f"{found['mean_dimension']:.3f}"


def missed_events(result: ResultFields) -> str | None:
    """What the run could have missed, and what that would do."""
    if (chance := result.missed_event_chance) is None:
        return None
    if chance == 1:
        return "an event of any chance, if the proxy cannot follow it"
    text = f"an event rarer than 1 in {float(f'{1 / chance:.2g}'):,.0f}"
    if result.missed_event_scr is not None:
        text += f", which could raise the SCR to {risk_formatter(result)(result.missed_event_scr)}"
    return text


def _economy(result: ResultFields) -> _Lines:
    if result.economy:
        counts = Counter(test["verdict"] for test in result.economy["martingale_tests"])
        yield "Martingale tests", ", ".join(f"{count} {verdict}" for verdict, count in counts.items())


def _work(result: ResultFields) -> _Lines:
    if result.interval_covers:
        yield "Intervals cover", ", ".join(result.interval_covers)
        yield "They do not cover", ", ".join([*result.interval_omits, MODEL_ERROR])
    if missed := missed_events(result):
        yield "Could have missed", missed
    work = f"{result.evaluations:,} evaluations" if result.evaluations else f"{result.inner_paths or 0:,} inner paths"
    blocks = f"{result.blocks_computed:,} blocks computed, {result.blocks_reused:,} reused"
    yield "Work", f"{work} in {result.seconds:.1f} s; {blocks}"
    if found := result.orsa_method:
        paths = f"{found['paths']:,} paths, {found['checked_paths']:,} of them checked"
        yield "Projection", f"{paths}; {found['inner_paths']:,} more inner paths"
    if result.utilisation is not None and result.seconds > _SHORT_SECONDS:
        slots = "1 slot" if result.slots == 1 else f"{result.slots:,} slots"
        yield "Workers", f"{slots}, busy for {result.utilisation:.0%} of the time"
    yield "Store", result.store
    if not scratch.is_temporary(result.store):
        yield "Report", as_typed("scrflow", "report", result.store)
    elif result.effective_dimension is None:  # its command leaves the user neither a store nor a result
        yield "Report", 'result.report("report.html")'


def rows(result: ResultFields) -> list[tuple[str, str]]:
    return [row for part in (_risk, _mean, _dimension, _economy, _work) for row in part(result)]


def headline(result: ResultFields) -> str:
    size = f", {result.outer:,} scenarios" if result.outer else ""
    size += f" x {result.inner:,} paths" if result.inner else ""
    horizon = f", horizon {years(result.horizon)}" if result.horizon else ""
    return f"{result.model} by method {result.method}{size}{horizon}"


def _close(result: ResultFields) -> _Lines:
    named = (("Entity", result.entity), ("Date", result.date), ("Amounts in", result.currency))
    yield from ((label, text) for label, text in named if text)


def brief(result: ResultFields) -> str:
    """One line."""
    parts = [f"{result.model} by {result.method}"]
    for label, text in [*_risk(result), *_mean(result), *_dimension(result)][:1]:
        parts.append(f"{label} {text.replace('   ', ', ')}")
    if count := len(result.warnings):
        parts.append("1 warning" if count == 1 else f"{count} warnings")
    return "; ".join(parts)


def aligned(table: Sequence[Sequence[str]]) -> str:
    """The first column to the left, and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in table
    )


def sections(result: ResultFields) -> list[Section]:
    parts = (simulation, balance_sheet, portfolio, proxy, capital, reported, stresses, orsa, real_world)
    return [section for part in parts for section in part.sections(result)]


def section_text(section: Section) -> str:
    lines = [section.title, aligned([list(section.headings), *section.cells()[: section.terminal_rows]])]
    if (hidden := len(section.rows) - section.terminal_rows) > 0:
        lines.append(f"... and {hidden:,} more, in --json and the report.")
    return "\n".join(lines + textwrap.wrap(section.note, 100))


def notices(warnings: Sequence[str], advice: Sequence[str]) -> list[str]:
    labelled = [f"Warning: {text}" for text in warnings] + [f"Advice: {text}" for text in advice]
    return [textwrap.fill(text, 100) for text in labelled]


def summary(result: ResultFields) -> str:
    labelled = [*_close(result), *rows(result)]
    width = max(len(label) for label, _ in labelled) + 2
    parts = [headline(result), "\n".join(f"{label:<{width}}{text}" for label, text in labelled)]
    parts += [section_text(section) for section in sections(result) if section.terminal_rows]
    return "\n\n".join(parts + notices(result.warnings, result.advice))
