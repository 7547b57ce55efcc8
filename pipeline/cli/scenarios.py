"""The command that writes a set of economic scenarios."""

from pathlib import Path
from typing import Annotated

import typer

from scrflow.pipeline.cli.options import JobFile, Settings, job_tables
from scrflow.pipeline.cli.outcome import FAILED, outcome, show
from scrflow.tasks.errors import InputError


def _levels(settings: list[str]) -> dict[str, float]:
    levels = {}
    for setting in settings:
        name, _, value = setting.rpartition("=")
        try:
            level = float(value)
        except ValueError:
            level = None
        if level is None or not name.strip() or name.strip() in levels:
            raise InputError(f"--driver {setting}: expected NAME=LEVEL, such as equity=0.7, and each driver once.")
        levels[name.strip()] = level
    return levels


def scenarios(
    job: JobFile,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The file to write.", show_default=False)],
    stress: Annotated[
        str | None, typer.Option("--stress", metavar="NAME", help="One of capital.stresses. Default: the base.")
    ] = None,
    drivers: Annotated[
        list[str] | None, typer.Option("--driver", metavar="NAME=LEVEL", help="A driver's level, as in equity=0.7.")
    ] = None,
    simulations: Annotated[
        int, typer.Option("--simulations", metavar="N", help="A power of two is the most accurate.")
    ] = 8192,
    settings: Settings = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a file that is there.")] = False,
) -> None:
    """Write a set of the job's risk-neutral scenarios, and test it."""
    with outcome():
        from scrflow.pipeline.job import Job
        from scrflow.pipeline.runs.scenario_sets import write_set

        checked = Job._at(job.absolute().parent, job_tables(job, settings))
        written = write_set(checked, out, simulations, stress, _levels(drivers or []), overwrite=overwrite)
    show(str(written))
    if written.has_failed:
        raise typer.Exit(FAILED)
