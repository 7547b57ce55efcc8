"""Tables about the real world: the drivers that the run assumed, and the distribution of the loss that follows."""

import math
from collections.abc import Iterator

from scrflow.pipeline.methods.findings import (
    CORRECTED,
    NOISY,
    PROXY_ONLY,
    RANKED,
    TOO_FEW,
    WHAT_IF,
    Dependence,
    DriverRow,
    PercentileRow,
)
from scrflow.pipeline.results.fields import UNCHECKED, ResultFields
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import formatter, significant

_BASES = {
    CORRECTED: "the proxy's percentile, corrected by the run's valuations",
    RANKED: "ranked from valued scenarios; the interval is stretched for any inner bias",
    WHAT_IF: "valued for the job's what-if at that level",
    PROXY_ONLY: "no valuation supports it, and the interval does not cover the proxy's error",
    TOO_FEW: "there are too few scenarios, and the true figure can lie beyond the interval's outer end",
    NOISY: "with one batch of paths, the spread that inner noise adds cannot be measured",
}


def _year(level: float) -> str:
    years = 1 / min(level, 1 - level)
    rarity = f"1 in {years:,.0f}" if years >= 10 else f"1 in {years:.2g}"
    return "median" if level == 0.5 else f"{'bad' if level > 0.5 else 'good'}, {rarity}"


def _percentiles(result: ResultFields, rows: list[PercentileRow]) -> Section:
    headings = ["percentile", "year", "loss", "95% from", "to"]
    table: list[list[float | str | None]] = [
        [row["percentile"], _year(row["percentile"]), row["loss"], *row["interval"]] for row in rows
    ]
    note = "A negative loss is a gain. The high percentiles are the bad years."
    if rows[0]["own_funds"] is not None:
        headings += ["own funds left"]
        for cells, row in zip(table, rows, strict=True):
            cells += [row["own_funds"]]
        note += (
            " Own funds left are today's less the loss, so the 99.5th percentile of the loss is the 0.5th of own funds."
            " Their interval mirrors the loss's."
        )
    if result.correction and result.correction["scr"] != result.scr:
        note += " The row of the SCR holds the one that valuations have corrected."
    if result.net_scr is not None:
        note += " Losses are before add-ons and tax."
    bases = dict.fromkeys(row["basis"] for row in rows)
    note += "".join(f' "{basis}": {_BASES[basis]}.' for basis in bases if basis in _BASES)
    usual = formatter(100 * max(abs(row["loss"]) for row in rows))  # four digits, as no interval supports more
    return Section(
        "Percentiles of the loss" + (f": {UNCHECKED}" if set(bases) == {PROXY_ONLY} else ""),
        [*headings, "basis"],
        [[*cells, row["basis"]] for cells, row in zip(table, rows, strict=True)],
        [lambda level: f"{100 * level:.10g}%", str, *[usual] * (len(headings) - 2), str],
        note,
        terminal_rows=0,
    )


def _kind(row: DriverRow) -> str:
    kind, own = row["distribution"] or "not stated", row["parameters"]
    if "degrees_of_freedom" in own:
        return f"t, {own['degrees_of_freedom']:g} degrees of freedom"
    return f"{kind}, {significant(own['from'])} to {significant(own['to'])}" if own else kind


def _drivers(rows: list[DriverRow], scenarios: int | None) -> Section:
    note = "A driver lies below its low value in 1 year of 200, and above its high value in another."
    if scenarios is None:
        note += " The figures are those of the stated distributions."
    else:
        note += (
            f" The figures are measured on {scenarios:,} of the run's real-world scenarios, so each of the last two "
            f"rests on about {scenarios / 200:,.0f}. A base that the model does not state is the median."
        )
    return Section(
        "Risk drivers",
        ["driver", "distribution", "base", "mean", "standard deviation", "1-in-200 low", "1-in-200 high"],
        [[r["name"], _kind(r), r["base"], r["mean"], r["deviation"], r["low"], r["high"]] for r in rows],
        [str, str, *[significant] * 5],
        note,
        terminal_rows=0,
    )


def _correlations(found: Dependence) -> Section:
    degrees, scenarios, pairs = found["degrees_of_freedom"], found["scenarios"], found["pairs"]
    copula = f"a t copula with {degrees:g} degrees of freedom" if degrees else "a Gaussian copula"
    if scenarios is None:
        note = f"The drivers are joined by {copula}, and these are its parameters."
    else:
        note = f"The model states {copula}, and draws its own scenarios." if found["copula"] else "No copula is stated."
        note += (
            f" These are the correlations of the normal scores in {scenarios:,} scenarios. Most are right to within "
            f"{2 / math.sqrt(scenarios):.2f}. They do not show whether extremes coincide."
        )
    if found["correlated_pairs"] > len(pairs):
        note += f" Of {found['correlated_pairs']:,} pairs, the {len(pairs):,} strongest are kept."
    else:
        note += " Any pair that is not listed has a correlation of 0."
    rows = [[pair["first"], pair["second"], pair["correlation"]] for pair in pairs] or [["any", "any other", 0.0]]
    headings = ["driver", "other driver", "correlation"]
    return Section("Correlations", headings, rows, [str, str, "{:+.3f}".format], note, terminal_rows=0)


def sections(result: ResultFields) -> Iterator[Section]:
    if result.percentiles:
        yield _percentiles(result, result.percentiles)
    if result.risk_drivers:
        yield _drivers(result.risk_drivers, result.driver_scenarios)
    if result.dependence:
        yield _correlations(result.dependence)
