"""Puts the page together."""

import base64
from collections.abc import Sequence

from markupsafe import Markup

from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report import a4
from scrflow.pipeline.results.report.audit import audit_tables
from scrflow.pipeline.results.report.board_tables import INTERVAL_HEADINGS
from scrflow.pipeline.results.report.chapters import Chapter, chapters, drawn
from scrflow.pipeline.results.report.drawing import inline_svg
from scrflow.pipeline.results.report.head import PageHead
from scrflow.pipeline.results.report.lead import lead
from scrflow.pipeline.results.report.tables import csv_files
from scrflow.pipeline.results.report.templates import template
from scrflow.pipeline.results.words import named, now
from scrflow.pipeline.schema.corrections import ModelCode, outdated_notices
from scrflow.pipeline.version import VERSION
from scrflow.storage.store.run_store import RunStore

_AUDIT_NOTE = (
    "What is needed to repeat the run, as the store records it. The report does not read the simulated values again; "
    "the command scrflow verify checks them."
)
_AUDIT_ARTICLES = "Directive 2009/138/EC, Article 125; Delegated Regulation 2015/35, Articles 243 and 244"


def _css_string(text: str) -> Markup:
    """HTML's escapes mean nothing in a style sheet, so all but letters and digits get those of CSS."""
    return Markup('"{}"').format("".join(c if c.isascii() and c.isalnum() else f"\\{ord(c):x} " for c in text))


def rendered(head: PageHead, body: Sequence[Chapter]) -> bytes:
    tables = [table for chapter in body for table in chapter.tables]
    files = csv_files(tables)
    names = dict(zip(map(id, tables), files, strict=True))
    pictures = {
        id(chapter): [(plot, Markup(inline_svg(figure, plot.name))) for plot, figure in drawn(chapter.plots)]
        for chapter in body
    }
    footer = [named(head.title, 60), *(f"{label} {named(text, 24)}" for label, text in head.facts)]
    html = template("page.html").render(
        head=head,
        first_warnings=a4.first_warnings(head),
        zoom=a4.first_page_zoom(head),
        chapters=[chapter for chapter in body if pictures[id(chapter)] or chapter.tables or not chapter.plots],
        pictures=lambda chapter: pictures[id(chapter)],
        blocks=a4.blocks,
        is_brief=a4.is_brief,
        longest_word=a4.LONGEST_WORD,
        interval_headings=INTERVAL_HEADINGS,
        named=named,
        csv=lambda table: (names[id(table)], base64.b64encode(files[names[id(table)]]).decode()),
        footer=_css_string(" · ".join(footer)),
        version=VERSION,
        written=now(),
    )
    return html.encode("utf-8", "backslashreplace")


def contents(result: ResultFields, store: RunStore) -> tuple[PageHead, list[Chapter]]:
    """All that the report holds. No plot is drawn yet."""
    notices = outdated_notices(store.manifest.job, store.manifest.corrections, ModelCode.of(store))
    head = lead(result, notices + result.warnings)
    audit = Chapter("Audit trail", [_AUDIT_NOTE], [], audit_tables(result, store), articles=_AUDIT_ARTICLES)
    return head, [*chapters(result), audit]
