"""Tables about the proxy."""

from collections.abc import Iterator
from typing import Final

from scrflow.pipeline.methods.findings import (
    FAR_MISFIT,
    PROXY_MISFIT,
    ProxyCheck,
    ProxyCorrection,
    ProxySummary,
    ValidationSummary,
    WhatIfRow,
)
from scrflow.pipeline.results.fields import ResultFields, titled
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import formatter, ratio, significant

_SHORT = "{:.4g}".format


def _drivers(proxy: ProxySummary, *, has_scr: bool) -> Section:
    note = "A swing is how far the value moves over a driver's range, with the others at their base."
    if proxy["outside"] is not None:
        note += f" The SCR is from {proxy['forecast']:,} real-world scenarios."
    if not has_scr:
        note += " There is no SCR, since the drivers have no real-world distribution."
    drivers = sorted(proxy["drivers"], key=lambda driver: -driver["swing"])
    plain = proxy["design"] == "real-world" and proxy["basis"] != "adaptive"
    if (own := proxy.get("scr")) is not None:
        note += " Swings and curves leave out the 0.1% of the real world at each end of a range."
        note += f" By itself, this proxy gives an SCR of about {significant(own)}."
    return Section(
        f"Proxy: {proxy['terms']} {proxy['basis']} terms of degree up to {proxy['degree']}",
        ["driver", "base", "fitted from", "to", "swing"],
        [[driver[key] for key in ("name", "base", "low", "high", "swing")] for driver in drivers],
        [str, *[_SHORT] * 4],
        note,
        terminal_rows=0 if plain or own is not None else 15,
    )


def _validation(validation: ValidationSummary) -> Section:
    keys: Final = ("name", "points", "mean_error", "mean_absolute_error", "rms_error", "worst_error")
    limits = ", ".join(f"{check['measure']} {check['limit']:.3g}" for check in validation["sets"][0]["checks"])
    return Section(
        f"Validation: {'PASS' if validation['passed'] else 'FAIL'}",
        ["set", "points", "bias", "mean absolute", "rms", "worst", "verdict"],
        [[*(found[key] for key in keys), "pass" if found["passed"] else "fail"] for found in validation["sets"]],
        [str, "{:,}".format, "{:+.3g}".format, *["{:.3g}".format] * 3, str],
        f"Errors are the proxy less the full valuation. The limits, after allowing for noise, are {limits}.",
        terminal_rows=30,
    )


def _check(check: ProxyCheck) -> Section:
    bands = check["bands"]
    return Section(
        "Errors of the proxy, by its loss",
        ["proxy's loss from", "up to", "scenarios", "mean error", "95% from", "to", "scatter", "noise"],
        [
            [b["low"], b["high"], b["scenarios"], b["mean_error"], *b["mean_error_interval"], b["scatter"], b["noise"]]
            for b in bands
        ],
        [
            significant,
            significant,
            "{:,}".format,
            *[formatter(10 * max(abs(bands[0]["low"]), abs(bands[-1]["high"])))] * 5,
        ],
        f"From all {check['scenarios']:,} scenarios, each weighted by its real-world chance. An error is the proxy's "
        "loss less the valued one, so a negative error is a loss that the proxy understates. Noise is the standard "
        "deviation of one valuation, and scatter that of the errors without it.",
        terminal_rows=0,
    )


def _correction(found: ProxyCorrection, *, is_true_up: bool) -> Section:
    note = f"The correction rests on {found['points']:,} scenarios that were valued apart from the proxy's fit."
    if is_true_up:
        note = (
            f"A true-up: the correction is the proxy's mean error at {found['points']:,} validation points in the SCR "
            "region. The other figures are the proxy's own. This interval misses a loss that the proxy puts far from "
            "that region."
        )
    return Section(
        "Correction of the proxy",
        ["proxy's SCR", "correction", "corrected SCR", "95% from", "to"],
        [[found["proxy_scr"], found["amount"], found["scr"], *found["interval"]]],
        [formatter(max(map(abs, found["interval"])))] * 5,
        note,
    )


def _what_if(rows: list[WhatIfRow], result: ResultFields) -> Section:
    headings = ["change", "SCR", "95% from", "to", "shortfall", "value today"]
    table = [[row["change"], row["scr"], *row["interval"], row["expected_shortfall"], row["value0"]] for row in rows]
    formats = [str, *[formatter(max(abs(row["scr"]) for row in rows))] * 5]
    if any(row.get("solvency_ratio") is not None for row in rows):
        headings.append("solvency ratio")
        table = [[*cells, row.get("solvency_ratio")] for cells, row in zip(table, rows, strict=True)]
        formats.append(ratio)
    title, note = titled("What if", result), "Each row makes one change."
    return Section(title, headings, table, formats, note, terminal_rows=50)


def sections(result: ResultFields) -> Iterator[Section]:
    if result.proxy:
        yield _drivers(result.proxy, has_scr=result.scr is not None)
    if result.proxy_check:
        yield _check(result.proxy_check)
    if result.validation:
        yield _validation(result.validation)
    if result.correction:
        is_valued = {PROXY_MISFIT, FAR_MISFIT}.isdisjoint(result.interval_omits)
        yield _correction(result.correction, is_true_up=not is_valued)
    if rows := [row for row in result.what_if or () if row.get("move") is None]:
        yield _what_if(rows, result)
