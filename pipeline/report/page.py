"""Puts the page together."""

import base64
import datetime
from dataclasses import dataclass

from markupsafe import Markup

from scrflow.pipeline.report.audit import audit_tables
from scrflow.pipeline.report.chapters import Chapter, chapters
from scrflow.pipeline.report.drawing import inline_svg
from scrflow.pipeline.report.lead import coverage, key_figures, lead
from scrflow.pipeline.report.templates import template
from scrflow.pipeline.result import Result
from scrflow.pipeline.summary import headline
from scrflow.pipeline.version import VERSION
from scrflow.storage.store import RunStore

_AUDIT_NOTE = (
    "What is needed to repeat the run, as the store records it. The report does not read the simulated values again; "
    "the command scrflow verify checks them."
)


@dataclass(frozen=True)
class Page:
    html: bytes
    csv_files: dict[str, bytes]


def page(result: Result, store: RunStore) -> Page:
    figures, body = key_figures(result), list(chapters(result))
    body.append(Chapter("Audit trail", [_AUDIT_NOTE], [], audit_tables(result, store)))
    names, files = {}, dict[str, bytes]()
    for table in (figures, *(table for chapter in body for table in chapter.tables)):
        name = table.file_name
        names[id(table)] = name = f"{len(files)}-{name}" if name in files else name
        files[name] = table.csv()
    covers, omits = coverage(result)
    html = template("page.html").render(
        result=result,
        title=headline(result),
        lead=lead(result),
        covers=covers,
        omits=omits,
        figures=figures,
        chapters=body,
        svg=lambda figure, name: Markup(inline_svg(figure, name)),
        csv=lambda table: (names[id(table)], base64.b64encode(files[names[id(table)]]).decode()),
        version=VERSION,
        written=f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC",
    )
    return Page(html.encode("utf-8", "backslashreplace"), files)
