"""What a chapter of the report is made from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.sections import Section


@dataclass(frozen=True)
class Topic:
    field: str
    title: str
    note: str | Callable[[ResultFields], str]
    plots: Sequence[tuple[Callable[[ResultFields], Figure | None], str]] = ()
    """Each with its caption. A plot is named after its function."""
    details: Callable[[ResultFields], Iterable[PageTable]] = lambda result: ()
    articles: str = ""
    """Those of Solvency II that it serves."""
    sections: Callable[[ResultFields], Iterable[Section]] | None = None
    """Its tables, if they are not the summary's for its field. It is left out if it has none."""
    most_rows: int | None = None
    """Of a validator's table, that the page shows. The rest are in its CSV file."""
