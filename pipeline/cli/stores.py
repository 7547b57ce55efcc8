"""Commands that read a store."""

import json

import typer

from scrflow.pipeline.cli.options import Json, Store
from scrflow.pipeline.cli.outcome import FAILED, outcome, resume_command, show
from scrflow.storage.files import open_files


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
