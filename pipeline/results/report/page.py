"""Puts the page together."""

import base64
import datetime
from dataclasses import dataclass

from markupsafe import Markup

from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.audit import audit_tables
from scrflow.pipeline.results.report.chapters import Chapter, chapters
from scrflow.pipeline.results.report.drawing import inline_svg
from scrflow.pipeline.results.report.lead import Lead, coverage, key_figures, lead
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.report.templates import template
from scrflow.pipeline.results.summary import headline
from scrflow.pipeline.schema.corrections import outdated_notices
from scrflow.pipeline.version import VERSION
from scrflow.storage.store.run_store import RunStore

_AUDIT_NOTE = (
    "What is needed to repeat the run, as the store records it. The report does not read the simulated values again; "
    "the command scrflow verify checks them."
)


@dataclass(frozen=True)
class Page:
    html: bytes
    csv_files: dict[str, bytes]


@dataclass(frozen=True)
class PageHead:
    """All of a page but its chapters."""

    title: str
    lead: Lead
    warnings: list[str]
    advice: list[str]
    covers: list[tuple[str, str]]
    omits: list[tuple[str, str]]
    figures: PageTable
    subject: str
    source: str


def rendered(head: PageHead, body: list[Chapter]) -> Page:
    names, files = {}, dict[str, bytes]()
    for table in (head.figures, *(table for chapter in body for table in chapter.tables)):
        name = table.file_name
        names[id(table)] = name = f"{len(files)}-{name}" if name in files else name
        files[name] = table.csv()
    html = template("page.html").render(
        **vars(head),
        chapters=body,
        svg=lambda figure, name: Markup(inline_svg(figure, name)),
        csv=lambda table: (names[id(table)], base64.b64encode(files[names[id(table)]]).decode()),
        version=VERSION,
        written=f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC",
    )
    return Page(html.encode("utf-8", "backslashreplace"), files)


def contents(result: ResultFields, store: RunStore) -> tuple[PageHead, list[Chapter]]:
    covers, omits = coverage(result.interval_covers, result.interval_omits, result)
    head = PageHead(
        title=headline(result),
        lead=lead(result),
        warnings=outdated_notices(store.manifest.job, store.manifest.corrections) + result.warnings,
        advice=result.advice,
        covers=covers,
        omits=omits,
        figures=key_figures(result),
        subject="run",
        source=f"the store {result.store}",
    )
    audit = Chapter("Audit trail", [_AUDIT_NOTE], [], audit_tables(result, store))
    return head, [*chapters(result), audit]
