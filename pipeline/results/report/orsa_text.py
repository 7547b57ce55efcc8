"""What the report says of the projection, and the data that it offers beside its tables."""

from collections.abc import Iterator
from dataclasses import replace

from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.board_tables import rounding_of
from scrflow.pipeline.results.report.head import SummaryLine
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.sections import orsa
from scrflow.pipeline.results.sections.numbers import chance_rounding, per_cent, years
from scrflow.pipeline.results.sections.reported import margin_rule


def breach_sentence(result: ResultFields) -> str:
    last = orsa.projected(result)[1][-1]
    line = SummaryLine.of("", last["breach_chance"], last["breach_chance_interval"], chance_rounding)
    when = "in a year's time" if last["year"] == 1 else f"at one or more of the next {last['year']} year ends"
    return f"The chance of a breach, which is a solvency ratio under 100% {when}, is {line.figure} ({line.remark})."


def cash_sentence(result: ResultFields) -> str:
    """Empty if there is no opening cash."""
    today, money = orsa.projected(result)[0], rounding_of(result)
    if today["ratio_is_stated"]:
        return (
            "The job states today's solvency ratio, and own funds follow from it. Neither is a finding. Before any "
            f"risk margin, they are the model's value of {money(today['value'])}, and the rest is taken to be cash."
        )
    if not today["cash"]:
        return ""
    return (
        f"Before any risk margin, own funds are the model's value of {money(today['value'])} plus opening cash of "
        f"{money(today['cash'])}. That cash follows from what the job states, and is not a finding."
    )


def margin_sentences(result: ResultFields) -> str:
    """Empty unless the run computed the risk margin."""
    if result.risk_margin is None or result.risk_margin_interval is None:
        return ""
    money = rounding_of(result).showing(result.risk_margin)
    line = SummaryLine.of("", result.risk_margin, result.risk_margin_interval, money)
    return f"Today's risk margin is computed as {line.figure} ({line.remark}). {margin_rule(result)}"


def _payments_sentence(result: ResultFields) -> str:
    _, rows, (own, *_) = orsa.projected(result)
    totals, amounts = own["totals"], []

    def money(amount: float, interval: list[float]) -> str:
        return rounding_of(result).showing(amount)(amount, interval)

    if own["dividend_above"] is not None:
        amounts.append(f"dividends come to {money(totals['dividends'], totals['dividends_interval'])}")
    if own["inject_below"] is not None:
        amounts.append(f"injections come to {money(totals['injections'], totals['injections_interval'])}")
    policy = f"At each year's end, the job's own policy {orsa.payments_in_words(own)}."
    if not amounts:
        return policy
    return f"{policy} Over {years(len(rows))}, {' and '.join(amounts)}, on average and discounted to today."


def outlook(result: ResultFields) -> str:
    """The opening of the board's chapter."""
    today, rows, _ = orsa.projected(result)
    quantiles, ends = rows[-1]["ratio_quantiles"], rows[-1]["ratio_quantiles_interval"]
    median, lowest = (per_cent(quantiles[level], ends[level]) for level in (orsa.MEDIAN, orsa.LOWEST))
    start = per_cent(today["ratio"], today["ratio_interval"])
    if result.solvency_ratio is None or start != per_cent(result.solvency_ratio, result.solvency_ratio_interval):
        start += ", on the projection's own estimate of today's SCR"
    ratios = (
        f"The ratio starts at {start}. After {years(len(rows))} its median is {median}, and on one path in twenty it "
        f"is under {lowest}."
    )
    sentences = [breach_sentence(result), ratios, _payments_sentence(result)]
    return " ".join(sentences)


def method(result: ResultFields) -> str:
    """The opening of the validator's chapter."""
    assert result.orsa_method
    found, margin = result.orsa_method, ""
    if result.risk_margin_rule:
        margin = f", and of the risk margin over the run-off of {years(found['run_off'])}"
    return (
        "For each year, a proxy of the value is fitted: a straight line in the model's state, plus smooth hinges. Two "
        f"successive ones give a proxy of that year's SCR{margin}. These proxies value {found['paths']:,} real-world "
        f"paths. On {found['checked_paths']:,} checked paths, each year is valued afresh by inner paths, and the mean "
        "difference from the proxies corrects each figure and sets its interval. In all, the projection took "
        f"{found['inner_paths']:,} inner paths."
    )


def every_policy(result: ResultFields) -> Iterator[PageTable]:
    yield replace(PageTable.of(orsa.every_policy(result)), is_link_only=True)


def scenario_normals(result: ResultFields) -> Iterator[PageTable]:
    rows = [
        [scenario["name"], year, row, normal]
        for scenario in result.orsa_scenarios or ()
        for year, normals in enumerate(scenario["normals"], start=1)
        for row, normal in enumerate(normals)
    ]
    if rows:
        yield PageTable.download("Normals of the scenarios", ["scenario", "year", "row of z", "normal"], rows)
