"""How a command ends: its output, its message and its exit status."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import typer

from scrflow.pipeline.runtime import stopping
from scrflow.pipeline.schema.job_file import shown_argument
from scrflow.storage.readers.text import as_typed, without_controls
from scrflow.storage.store.files import DiskFullError, open_files
from scrflow.tasks.errors import AwaitingAnswers, InputError, RunError

FAILED, BAD_INPUT, STOPPED = 1, 2, 75


def resume_command(store: str) -> str:
    return as_typed("scrflow", "resume", store if "://" in store else str(Path(store).absolute()))


@contextlib.contextmanager
def outcome(store: Callable[[], str] | None = None) -> Iterator[None]:
    """Gives each failure its message and exit status, and keeps what a model prints out of stdout."""

    def leave(message: str, status: int) -> typer.Exit:
        if store is not None and status != BAD_INPUT:
            begun = False
            with contextlib.suppress(Exception):
                begun = bool(store()) and "zarr.json" in open_files(store()).names()
            again = resume_command(store()) if begun else as_typed("scrflow", *map(shown_argument, sys.argv[1:]))
            message += f"\nTo continue: {again}"
        with contextlib.suppress(OSError):
            print(without_controls(message), file=sys.stderr)
        return typer.Exit(status)

    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        stopping.stop_on_signals()
        yield
    except stopping.OutOfTime as error:
        store = None  # the message says how to go on
        raise leave(f"Error: {error}", FAILED) from None
    except BaseException as error:
        if (signal := stopping.received()) is not None:  # libraries dress the interruption as other errors
            raise leave(f"Stopped by {signal}. Finished blocks are kept.", STOPPED) from None
        if isinstance(error, AwaitingAnswers):
            raise leave(str(error), STOPPED) from None
        for kind, status in ((InputError, BAD_INPUT), (DiskFullError, STOPPED), (RunError, FAILED)):
            if isinstance(error, kind):
                raise leave(f"Error: {error}", status) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os.dup2(stdout, 1)
        os.close(stdout)


def show(text: str) -> None:
    """A command's whole output. Whatever a model prints at exit goes to stderr."""
    try:
        print(text, flush=True)
    except BrokenPipeError:  # the reader has seen enough
        raise
    except OSError as error:
        print(f"Error: The output is cut short: {error.strerror}. Do not use it.", file=sys.stderr)
        raise typer.Exit(FAILED) from None
    os.dup2(2, 1)
