"""What the validator's part opens with: the figures in full, and what their intervals do and do not cover."""

from collections.abc import Callable, Iterator
from typing import Any

from scrflow.pipeline.methods.findings import BEYOND_RANGES, FAR_MISFIT, GROUPS_MISFIT, QUESTIONS_MISFIT, SCENARIO_FILE
from scrflow.pipeline.results.compared import UNMET_EVENTS
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.sections.numbers import formatter, percent, ratio
from scrflow.pipeline.results.sections.reported import margin_rule
from scrflow.pipeline.results.summary import MODEL_ERROR, missed_events, risk_formatter

_ERRORS = {
    "outer sampling": "Only a finite number of real-world scenarios was drawn.",
    "sampling": "Only a finite number of paths was drawn.",
    "inner noise": "Each scenario's value is the mean of a finite number of risk-neutral paths.",
    "inner bias": "Noise in the scenarios' values widens the losses, which tends to overstate the SCR.",
    "proxy misfit": "The proxy's shape may differ from that of the true value.",
    "the fit's noise": "The fitted coefficients rest on noisy valuations.",
    "the simulation of today's value": "Every loss is measured from a value that is itself an estimate.",
    "the regression's error over policies": "Most policies were not simulated, but inferred from representatives.",
    "misfit over the drivers": "A polynomial in the drivers stands for each representative's value.",
    SCENARIO_FILE: "The software valued every row on the same risk-neutral scenarios, whatever its seed.",
    BEYOND_RANGES: "A scenario outside a driver's range was valued at the end of that range.",
    "misfit in the split by risk": "The SCR is corrected for the proxy's error, and its split is not.",
    QUESTIONS_MISFIT: "Valuations have checked the SCR. The other figures come from the proxy alone.",
    GROUPS_MISFIT: "Each policy group's contribution comes from a proxy of its own, which nothing has checked.",
    "proxy misfit near the SCR": "Full valuations there have measured the proxy's error.",
    FAR_MISFIT: "The validation points say nothing of a loss that the proxy puts far from the SCR.",
    "the noise of both runs": "Their intervals, taken as independent.",
    UNMET_EVENTS: "It aims at the tail that the runs' proxies show, and searches less widely than a guided run.",
    "the noise of the pair": "What does not cancel of their sampling errors, and of any inner bias that is estimated.",
    MODEL_ERROR: "The model, its calibration and its data are taken as given.",
}


def _allows_for_unseen_events(result: ResultFields) -> bool:
    """Beyond rounding."""
    errors = result.errors or {}
    return errors.get("unseen events", 0.0) > 1e-6 * max(errors.values(), default=0.0)


def coverage(
    covered: list[str], omitted: list[str], result: ResultFields | None = None
) -> dict[str, list[tuple[str, str]]]:
    """Under a heading each, the errors that the interval covers and those that it does not, with their meanings."""
    covers, omits = (
        [(name[:1].upper() + name[1:], _ERRORS.get(name, "")) for name in names]
        for names in (covered, [*omitted, MODEL_ERROR])
    )
    if result is not None and (missed := missed_events(result)):
        name, meaning = "Events that the run did not meet", f"It could have missed {missed}."
        if _allows_for_unseen_events(result):
            covers.append((f"{name}, in part", f"{meaning} The upper end is raised by a share of that rise."))
        else:
            omits.insert(-1, (name, meaning))
    return {"The interval covers": covers, "It does not cover": omits} if covers else {"Not allowed for": omits}


def _figures(result: ResultFields) -> Iterator[tuple[str, Callable[[float], str], list[float | None]]]:
    """Each label with its format, and its estimate, interval, standard error and exact value."""

    def row(value: Any, interval: Any = None, error: Any = None, exact: Any = None) -> list[float | None]:
        return [value, *(interval or (None, None)), error, exact]

    money, short = risk_formatter(result), "{:.4g}".format
    shortfall = result.expected_shortfall, result.expected_shortfall_interval
    yield "SCR", money, row(result.scr, result.interval, exact=result.exact_scr)
    yield "Expected shortfall", money, row(*shortfall, exact=result.exact_expected_shortfall)
    yield "Value today", money, row(result.value0, error=result.value0_standard_error)
    yield "Tax relief", money, row(result.tax_relief)
    yield "Net SCR", money, row(result.net_scr, result.net_scr_interval)
    if result.risk_margin_interval:
        yield "Risk margin", money, row(result.risk_margin, result.risk_margin_interval)
    yield "Own funds", money, row(result.own_funds, result.own_funds_interval)
    yield "Solvency ratio", ratio, row(result.solvency_ratio, result.solvency_ratio_interval)
    yield "Inner bias, not subtracted", money, row(result.inner_bias)
    if result.threshold is not None:
        label = f"Chance of a loss above {result.threshold:g}"
        yield label, percent, row(result.exceedance_probability, result.exceedance_interval)
    for name, value in (result.figures or {}).items():
        yield name[:1].upper() + name[1:], formatter(value), row(value)
    number = formatter(result.mean or 0.0, result.standard_error or 0.0)
    error = result.standard_error if result.mean_interval else None
    yield "Mean", number, row(result.mean, result.mean_interval, error, result.exact_mean)
    yield "Variance", "{:.6g}".format, row(result.variance)
    yield "Default probability", percent, row(result.default_probability)
    if found := result.effective_dimension:
        yield "First-order share", percent, row(found["first_order_share"])
        label = "Superposition dimension" + ("" if found["superposition_settled"] else ", not settled")
        yield label, lambda n: "more than 2" if n > 2 else str(n), row(found["superposition"])
        yield "Nominal dimension", short, row(found["nominal"])
        yield "Truncation dimension", short, row(found["truncation"], found["truncation_range"])
        yield "Mean dimension", short, row(found["mean_dimension"])


def key_figures(result: ResultFields) -> PageTable:
    figures = [figure for figure in _figures(result) if figure[2][0] is not None]
    headings = ["estimate", "95% from", "to", "standard error", "exact"]
    used = [i for i in range(len(headings)) if any(values[i] is not None for _, _, values in figures)]
    rows = [[label, *(values[i] for i in used)] for label, _, values in figures]
    cells = [
        [label, *("" if (value := values[i]) is None else show(value) for i in used)] for label, show, values in figures
    ]
    notes = []
    if result.expected_shortfall is not None:
        notes.append("The expected shortfall is the mean loss beyond the VaR.")
    if rule := margin_rule(result):
        notes.append(rule)
    if headings.index("exact") in used:
        notes.append("Exact values are those that the model itself states.")
    if result.tolerance_met is not None:
        notes.append(f"The job's tolerance was {'met' if result.tolerance_met else 'NOT met'}.")
    return PageTable("Key figures", ["figure", *(headings[i] for i in used)], rows, cells, " ".join(notes))
