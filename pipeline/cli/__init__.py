"""The command line. Heavy imports wait inside the commands, so that `--help` is quick."""

import atexit
import contextlib
import os
import sys
from typing import Annotated

import typer

from scrflow.pipeline.cli import proxies, runs, scenarios, stores, studies
from scrflow.pipeline.version import VERSION

app = typer.Typer(
    help="A life insurer's Solvency Capital Requirement, by simulation on dask and zarr.",
    epilog="Exit status: 0 done, 2 bad input, 75 stopped and resumable, 1 anything else.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"max_content_width": 110},
)


for command in (
    runs.check,
    runs.run,
    runs.resume,
    stores.status,
    stores.verify,
    stores.report,
    stores.compare,
    runs.submit,
    studies.study,
    studies.dimension,
    scenarios.scenarios,
    proxies.design,
    proxies.predict,
    proxies.export,
    runs.example,
):
    app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        print(f"scrflow {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # On Windows, output to a file or a pipe is otherwise in a code page that lacks most letters.
        encoding = "utf-8" if sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ else None
        stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="scrflow")
    except SystemExit as leaving:
        # Taking numba and dask apart object by object takes a tenth of a second, and a model's stray thread
        # could hold the process for ever.
        atexit._run_exitfuncs()
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError):
                stream.flush()
        os._exit(leaving.code if isinstance(leaving.code, int) else int(bool(leaving.code)))
