"""The body of the report, in order. A chapter appears if the result has its field."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from scrflow.pipeline.methods import caveat
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.board_tables import rounded, rounding_of
from scrflow.pipeline.results.report.board_topics import BOARD_TOPICS
from scrflow.pipeline.results.report.drawing import name_currency, styled
from scrflow.pipeline.results.report.key_figures import coverage, key_figures
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.report.topic import Topic
from scrflow.pipeline.results.report.validator_topics import VALIDATOR_TOPICS
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.summary import sections

BOARD, VALIDATOR = "For the board", "For the validator"


@dataclass(frozen=True)
class PlannedPlot:
    """Drawing is slow, so it waits until a page or a user wants the figure."""

    name: str
    caption: str
    draw: Callable[[], Figure | None]
    """None if there proves to be nothing to show."""
    currency: str | None = None


@dataclass(frozen=True)
class Chapter:
    title: str
    notes: Sequence[str]
    """The first says what it is about, and any others what to beware of."""
    plots: Sequence[PlannedPlot]
    tables: Sequence[PageTable]
    part: str = VALIDATOR
    articles: str = ""
    lists: Mapping[str, Sequence[tuple[str, str]]] = field(default_factory=dict)
    """By heading, names with their meanings."""


def drawn(plots: Iterable[PlannedPlot]) -> Iterator[tuple[PlannedPlot, Figure]]:
    for plot in plots:
        with styled():
            if figure := plot.draw():
                name_currency(figure, plot.currency)
        if figure:
            yield plot, figure


def figures(body: Iterable[Chapter]) -> dict[str, Figure]:
    return {plot.name: figure for chapter in body for plot, figure in drawn(chapter.plots)}


def _own_sections(result: ResultFields, topic: Topic, candidates: list[Section]) -> list[Section]:
    """Those that the result would lack without the topic's field."""
    if topic.sections:
        return list(topic.sections(result))
    without = dataclasses.replace(result, **{topic.field: None})  # type: ignore[arg-type]
    others = {section.title for section in sections(without)}
    return [section for section in candidates if section.title not in others]


def _chapter(result: ResultFields, topic: Topic, part: str, own: list[Section]) -> Chapter:
    tables = [
        rounded(section, rounding_of(result)) if part == BOARD else PageTable.of(section, topic.most_rows)
        for section in own
    ]
    tables += topic.details(result)
    opening = topic.note if isinstance(topic.note, str) else topic.note(result)
    notes, doubt = [opening], caveat(result.method, topic.field)
    if not any(doubt in table.note for table in tables if doubt):
        notes.append(doubt)
    if topic.field == "proxy" and not (result.validation or result.correction):
        notes.append("This proxy was not validated against full valuations.")
    if topic.field == "convergence" and any("scenarios" in point for point in result.convergence or ()):
        notes.append("These intervals cover outer sampling only, so the SCR's own can be wider.")
    plots = [
        PlannedPlot(draw.__name__, caption, functools.partial(draw, result), result.currency)
        for draw, caption in topic.plots
    ]
    return Chapter(topic.title, list(filter(None, notes)), plots, tables, part, topic.articles)


def _key_figures(result: ResultFields) -> Chapter:
    return Chapter(
        "Key figures",
        ["The main figures with more digits, and the errors that their intervals do and do not cover."],
        [],
        [key_figures(result)],
        articles="" if result.scr is None else "Directive 2009/138/EC, Articles 101 and 122",
        lists=coverage(result.interval_covers, result.interval_omits, result),
    )


def chapters(result: ResultFields) -> Iterator[Chapter]:
    claimed = {own.title for topic in BOARD_TOPICS if topic.sections for own in topic.sections(result)}
    unplaced = [section for section in sections(result) if section.is_in_report and section.title not in claimed]
    for part, topics in ((BOARD, BOARD_TOPICS), (VALIDATOR, VALIDATOR_TOPICS)):
        if part == VALIDATOR:
            yield _key_figures(result)
        for topic in (topic for topic in topics if getattr(result, topic.field) is not None):
            own = _own_sections(result, topic, unplaced)
            unplaced = [section for section in unplaced if not any(section is taken for taken in own)]
            if own or (getattr(result, topic.field) and not topic.sections):
                yield _chapter(result, topic, part, own)
    if unplaced:
        yield Chapter("Further tables", [], [], [PageTable.of(section) for section in unplaced])


def plots(result: ResultFields) -> dict[str, Figure]:
    return figures(chapters(result))
