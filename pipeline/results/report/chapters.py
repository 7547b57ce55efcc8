"""The body of the report, in order. A chapter appears if the result has its field."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from scrflow.pipeline.methods import caveat
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report import capital_plots, details, proxy_plots, risk_plots, what_if_plots
from scrflow.pipeline.results.report.drawing import styled
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.summary import sections


@dataclass(frozen=True)
class Chapter:
    title: str
    notes: list[str]
    plots: list[tuple[str, str, Figure]]
    """Name, caption and figure."""
    tables: list[PageTable]


@dataclass(frozen=True)
class _Topic:
    field: str
    title: str
    note: str
    plots: Sequence[tuple[Callable[[ResultFields], Figure | None], str]] = ()
    """Each with its caption. A plot is named after its function."""
    details: Callable[[ResultFields], Iterable[PageTable]] = lambda result: ()


_TOPICS = (
    _Topic(
        "correction",
        "From the proxy to the SCR",
        "The proxy is evaluated on many real-world scenarios. Fresh valuations then measure its error "
        "where that moves the SCR.",
    ),
    _Topic(
        "loss_distribution",
        "Loss distribution",
        "The loss at the horizon over real-world scenarios; a negative loss is a gain. This is a picture, with no "
        "error bars, and the SCR is not read from it, so the curve may pass beside the mark.",
        [(risk_plots.loss_distribution, "The loss, with VaR and expected shortfall. The extremes are left out.")],
        details.loss_quantiles,
    ),
    _Topic(
        "units",
        "Capital by unit",
        "The units see the same real-world scenarios, and the group's shares of their losses add. Unless their worst "
        "years coincide, the group needs less than the sum of their standalone figures.",
        [(capital_plots.units, "From the units' standalone figures to the SCR, and each unit's contribution to it.")],
    ),
    _Topic(
        "risks",
        "Capital by risk",
        "A standalone figure asks what one risk could cost by itself. A contribution asks what it does cost in the "
        "years that set the SCR. A negative one is a risk that gains there.",
        [(capital_plots.risks, "From the standalone risks to the SCR, and each risk's contribution to it.")],
    ),
    _Topic("stresses", "Stresses", "What each of the job's named stresses would lose, however likely it is."),
    _Topic(
        "reverse_stress",
        "Reverse stress test",
        "It starts from a loss, and asks how likely that is and what would most likely cause it.",
    ),
    _Topic(
        "errors",
        "Error by component",
        "Where the interval's width comes from. More paths narrow every part. The allowance for unseen events is on "
        "the upper side alone.",
    ),
    _Topic(
        "choices",
        "Choices that the data made",
        "All that the method decided from its own samples. The manual's paper on method guided gives each rule.",
    ),
    _Topic(
        "convergence",
        "Convergence",
        "As the work grows, the intervals should narrow and the estimate should mostly stay inside the earlier ones. "
        "Each point builds on the earlier ones, so they are not independent checks.",
        [(risk_plots.convergence, "The SCR and its 95% interval against the work done.")],
    ),
    _Topic(
        "levels",
        "Levels",
        "The chance of a loss beyond the SCR is built from a cheap first estimate on many scenarios, and corrections "
        "that spend more inner paths on each. Small corrections mean that little error was left to remove.",
        [(risk_plots.levels, "By level, on log scales. Mean and variance should fall; a zero is not drawn.")],
    ),
    _Topic(
        "proxy",
        "Proxy",
        "A polynomial in the drivers stands for the value at the horizon. Check that each curve has the direction and "
        "shape that the business implies. The bands show the fit's noise, and not its misfit.",
        [
            (
                proxy_plots.curves,
                f"The proxy along each driver, with the others at their base: up to {proxy_plots.MOST_CURVES} drivers, "
                "the strongest first, each on its own scale. Drivers that move together make some points unlikely.",
            ),
            (
                proxy_plots.surfaces,
                "The proxy over pairs of drivers, with the others at their base. The dot is the base.",
            ),
        ],
        details.proxy,
    ),
    _Topic(
        "validation",
        "Validation of the proxy",
        "The proxy is compared with full valuations at points that were not used to fit it.",
        [
            (
                proxy_plots.qq,
                "Q-Q plot. On the diagonal, the proxy gives the same distribution as full valuation. Points in the "
                "SCR region are picked for their like fitted losses, which can flatten that line.",
            ),
            (
                proxy_plots.validation_errors,
                "The error at each point. Bars, where known, are the 95% noise of the full valuation.",
            ),
        ],
        details.validation,
    ),
    _Topic(
        "metamodel",
        "Metamodel",
        "Only representative policies were simulated, and a regression extends their values to the rest. Further "
        "policies were simulated and held out of the regression, to test it.",
        [
            (
                proxy_plots.held_out,
                "Each held-out policy's mean value near the VaR. The diagonal is a perfect prediction.",
            )
        ],
        details.held_out,
    ),
    _Topic("value_distribution", "Value at the horizon", "The portfolio's value over real-world scenarios."),
    _Topic(
        "groups",
        "Tail contributions",
        "Each group's mean loss in the scenarios that set the whole portfolio's SCR and expected shortfall. A negative "
        "contribution is a group that gains there, and so offsets the others.",
        [(risk_plots.groups, "Contributions by group, the largest first.")],
    ),
    _Topic(
        "tail_scenario",
        "Typical tail scenario",
        "What the world looks like, on average, when the loss is beyond the VaR. A driver that harms in both "
        "directions can average to no shift.",
        [(risk_plots.tail_scenario, "How far each driver is from its usual value in the tail, the furthest first.")],
    ),
    _Topic(
        "what_if",
        "What if",
        "The SCR under other assumptions, from the same proxy. The rows share its errors, so their intervals are not "
        "independent.",
        [
            (what_if_plots.what_if, "The SCR after each change."),
            (
                what_if_plots.what_if_distributions,
                f"The loss distribution after each change, for up to {what_if_plots.MOST_CURVES} of them. A dot marks "
                "each one's SCR. Another level leaves the distribution as it is.",
            ),
            (what_if_plots.solvency, "After each market move, with 95% intervals."),
            (what_if_plots.value_changes, "The change in today's value since the job's own base, by risk."),
        ],
        details.what_if,
    ),
    _Topic(
        "projection",
        "Balance sheet over time",
        "Means over all paths from today, under the model's measure. A mean path is smoother than any single one.",
        [(risk_plots.balance_sheet, "The model's projection, averaged over the paths.")],
        details.projection,
    ),
    _Topic(
        "effective_dimension",
        "Effective dimension",
        "Sobol points and sparse grids gain most when a few leading normals explain nearly all of the variance.",
        [(risk_plots.effective_dimension, "The share of the output's variance that the leading normals explain.")],
        details.leading_shares,
    ),
)


def _tables(result: ResultFields, field: str | None) -> list[PageTable]:
    """The sections that remain when every other chapter's field is left out."""
    others = {topic.field: None for topic in _TOPICS if topic.field != field}
    return [PageTable.of(section) for section in sections(dataclasses.replace(result, **others))]  # type: ignore[arg-type]


def chapters(result: ResultFields) -> Iterator[Chapter]:
    unplaced = _tables(result, None)
    for topic in _TOPICS:
        if not getattr(result, topic.field):
            continue
        with styled():
            plots = [(draw.__name__, text, figure) for draw, text in topic.plots if (figure := draw(result))]
        tables = [*(t for t in _tables(result, topic.field) if t not in unplaced), *topic.details(result)]
        notes, doubt = [topic.note], caveat(result.method, topic.field)
        if not any(doubt in table.note for table in tables if doubt):
            notes.append(doubt)
        if topic.field == "proxy" and not result.validation:
            notes.append("This proxy was not validated against full valuations.")
        if topic.field == "convergence" and any("scenarios" in point for point in result.convergence or ()):
            notes.append("These intervals cover outer sampling only, so the SCR's own can be wider.")
        if plots or tables:
            yield Chapter(topic.title, list(filter(None, notes)), plots, tables)
    if unplaced:
        yield Chapter("Further tables", [], [], unplaced)


def plots(result: ResultFields) -> dict[str, Figure]:
    return {name: figure for chapter in chapters(result) for name, _, figure in chapter.plots}
