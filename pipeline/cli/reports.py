"""The command that writes a run's report."""

from pathlib import Path
from typing import Annotated

import typer

from scrflow.pipeline.cli.options import Store
from scrflow.pipeline.cli.outcome import outcome, show
from scrflow.storage.files import open_files


def report(
    store: Store,
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Default: STORE as .html.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Also write each table there as CSV.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that hold something else.")] = False,
) -> None:
    """Write a finished run's report, as one self-contained HTML page."""
    with outcome():
        from scrflow.pipeline.report.writing import finished_run, write_report
        from scrflow.storage.store import RunStore

        opened = RunStore.open(open_files(store))
        page, tables = write_report(finished_run(opened), opened, out, csv, overwrite=overwrite)
    show(f"Wrote {page}" + (f", and {len(tables)} CSV files in {csv}" if tables else ""))
