"""The body of the report, in order. A chapter appears if the result has its field."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

from matplotlib.figure import Figure

from scrflow.pipeline.methods import caveat
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.board_topics import BOARD_TOPICS
from scrflow.pipeline.results.report.drawing import styled
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.report.validator_topics import VALIDATOR_TOPICS
from scrflow.pipeline.results.summary import sections


@dataclass(frozen=True)
class Chapter:
    title: str
    notes: list[str]
    plots: list[tuple[str, str, Figure]]
    """Name, caption and figure."""
    tables: list[PageTable]


_TOPICS = (*BOARD_TOPICS, *VALIDATOR_TOPICS)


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
