"""Commands that exchange a proxy's tables with other software."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scrflow.pipeline.cli.options import JobFile, Settings, Store, job_tables
from scrflow.pipeline.cli.outcome import outcome, show
from scrflow.pipeline.schema.job_file import parse_settings, with_changes
from scrflow.storage.writers.csv_writer import csv_text
from scrflow.storage.writers.user_files import write_csv

if TYPE_CHECKING:
    from scrflow.pipeline.runs.exchange import Export

Out = Annotated[Path | None, typer.Option("--out", metavar="FILE.csv", help="Write a file. Default: print.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a file that holds something else.")]


def _deliver(table: "Export", out: Path | None, *, overwrite: bool) -> str | None:
    """The text to print, if it goes to no file."""
    text = csv_text(table.headings, table.rows)
    for warning in table.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    if out is None:
        return text.removesuffix("\n")
    write_csv(out, text, overwrite=overwrite, option="--overwrite")
    rows = text.count("\n") - 1
    print(f"Wrote {rows:,} rows to {out}.", file=sys.stderr)
    return None


def design(job: JobFile, out: Out = None, settings: Settings = None, overwrite: Overwrite = False) -> None:
    """Write fitting scenarios, for a cash-flow model that runs elsewhere."""
    with outcome():
        from scrflow.pipeline.job import Job
        from scrflow.pipeline.runs import exchange

        checked = Job._at(job.absolute().parent, job_tables(job, settings))
        text = _deliver(exchange.design(checked), out, overwrite=overwrite)
    if text is not None:
        show(text)


def predict(
    store: Store,
    inputs: Annotated[Path, typer.Argument(metavar="INPUTS.csv", help="A column for each driver.", show_default=False)],
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A key of the file, as in sheet=Stresses.")
    ] = None,
) -> None:
    """Print the values that a run's proxy gives to some scenarios, as CSV."""
    with outcome():
        from scrflow.pipeline.runs import exchange

        options = with_changes({}, parse_settings(settings or ()))
        text = _deliver(exchange.predictions(store, inputs, options), None, overwrite=False)
    show(text or "")


def export(
    store: Store,
    out: Out = None,
    scr_region: Annotated[
        bool, typer.Option("--scr-region", help="Give the scenarios nearest the SCR instead, to value in full.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a run's proxy as a table of exponents and coefficients."""
    with outcome():
        from scrflow.pipeline.runs import exchange

        table = exchange.scr_scenarios(store) if scr_region else exchange.proxy_table(store)
        text = _deliver(table, out, overwrite=overwrite)
    if text is not None:
        show(text)
