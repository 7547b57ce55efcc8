"""The templates, in which every value is escaped, and the short view for notebooks."""

import functools

import jinja2

from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.summary import headline, rows, sections


@functools.cache
def template(name: str) -> jinja2.Template:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("scrflow.pipeline.results.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    ).get_template(name)


def notebook_view(result: ResultFields) -> str:
    """What the terminal shows. It reads no store and draws nothing, so it is instant."""
    tables = [PageTable.of(section, section.terminal_rows) for section in sections(result) if section.terminal_rows]
    return template("notebook.html").render(result=result, title=headline(result), rows=rows(result), tables=tables)
