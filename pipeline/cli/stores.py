"""Commands that read stores."""

import json
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from scrflow.pipeline.cli.options import Json, Store
from scrflow.pipeline.cli.outcome import FAILED, outcome, resume_command, show
from scrflow.storage.store.files import open_files

Csv = Annotated[Path | None, typer.Option(metavar="FOLDER", help="Also write each table there as CSV.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that hold something else.")]


def status(store: Store, as_json: Json = False) -> None:
    """Show a run's progress by stage, and its result if it has one."""
    with outcome():
        from scrflow.pipeline.runs import inspection
        from scrflow.storage.store.run_store import RunStore

        opened = RunStore.open(open_files(store))
        found = inspection.status(opened)
    show(json.dumps(found) if as_json else inspection.status_text(opened, found, resume_command(store)))


def verify(store: Store, as_json: Json = False) -> None:
    """Check every chunk of a store. Exit status 1 means damage."""
    with outcome():
        from scrflow.pipeline.runs import inspection
        from scrflow.storage.store.run_store import RunStore

        found = inspection.verify(RunStore.open(open_files(store)))
    show(json.dumps(found) if as_json else inspection.verify_text(found, resume_command(store)))
    raise typer.Exit(FAILED if found["damage"] else 0)


def report(
    store: Store,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A page (.html) or a workbook (.xlsx). Default: STORE as .html.")
    ] = None,
    csv: Csv = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the report of a finished run or study, as one self-contained HTML page or as an Excel workbook."""
    with outcome():
        from scrflow.pipeline.results.report import page, study_page
        from scrflow.pipeline.results.report.writing import write_report
        from scrflow.pipeline.results.result import finished_run
        from scrflow.storage.store.run_store import RunStore

        opened = RunStore.open(open_files(store))
        if opened.manifest.is_study:
            contents = partial(study_page.contents, opened)
        else:
            contents = partial(page.contents, finished_run(opened), opened)
        written, tables = write_report(contents, opened, out, csv, overwrite=overwrite)
    show(f"Wrote {written}" + (f", and {len(tables)} CSV files in {csv}" if tables else ""))


def compare(
    before: Annotated[str, typer.Argument(metavar="BEFORE", help="The earlier run's store.", show_default=False)],
    after: Annotated[str, typer.Argument(metavar="AFTER", help="The later run's store.", show_default=False)],
    steps: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY,KEY", help="Give each key a step, by running the job with one change after another."),
    ] = None,
    paths: Annotated[
        int | None, typer.Option(metavar="N", help="Paths for each model, where a pair is valued afresh. 0 for none.")
    ] = None,
    keep: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="Keep the steps' runs there, and use the job's cluster.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write a page (.html) or a workbook (.xlsx)."),
    ] = None,
    csv: Csv = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Show what differs between two finished runs, and why the SCR moved."""
    written = " and ".join(str(place) for place in (out, csv) if place is not None)
    with outcome():
        from scrflow.pipeline import api
        from scrflow.pipeline.results.report.writing import require_places

        # The steps can take long, so a name that will be refused is refused now.
        require_places([open_files(store).location for store in (before, after)], out, csv, overwrite=overwrite)
        found = api.compare(
            before, after, steps=",".join(steps) if steps else None, paths=paths, keep=keep, progress=True
        )
        if written:
            found.report(out, csv=csv, overwrite=overwrite)
    text = f"{found}\n\nWrote {written}" if written else str(found)
    show(json.dumps(found.to_dict()) if as_json else text)
