"""The comparison of two runs."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from scrflow.pipeline.results.compared import ComparisonFields, comparison_text, money, verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison(ComparisonFields):
    """The fields are those of `scrflow compare --json`. A change is from `before` to `after`; intervals are 95%."""

    def plots(self) -> "dict[str, Figure]":
        """The page's plots by name, as new matplotlib figures."""
        from scrflow.pipeline.results.report.chapters import figures
        from scrflow.pipeline.results.report.comparison_page import chapters

        return figures(chapters(self))

    def report(
        self, path: str | os.PathLike[str] | None, *, csv: str | os.PathLike[str] | None = None, overwrite: bool = False
    ) -> Path | None:
        """Write an HTML page, or a workbook if `path` ends in .xlsx, and return its path.

        `csv` is a folder for its tables. With None for `path`, only they are written.
        """
        from scrflow.pipeline.results.report.comparison_page import contents
        from scrflow.pipeline.results.report.writing import write_contents

        stores = [self.before["store"], self.after["store"]]
        write_contents(lambda: contents(self), stores, path, csv, overwrite=overwrite)
        return None if path is None else Path(path).expanduser()

    def __repr__(self) -> str:
        change = "" if self.change is None else f"change {money(self)(self.change)}. "
        return f"<Comparison: {change}{verdict(self)}>"

    def __str__(self) -> str:
        return comparison_text(self)
