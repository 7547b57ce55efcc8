"""The command that writes a set of economic scenarios."""

from pathlib import Path
from typing import Annotated

import typer

from scrflow.pipeline.cli.options import Settings, job_tables
from scrflow.pipeline.cli.outcome import FAILED, outcome, show
from scrflow.tasks.errors import InputError

_USUAL = 8192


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
    job: Annotated[str, typer.Argument(metavar="JOB", help="The job file. With --again, a store.", show_default=False)],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The file to write.", show_default=False)],
    stress: Annotated[
        str | None, typer.Option("--stress", metavar="NAME", help="One of capital.stresses. Default: the base.")
    ] = None,
    drivers: Annotated[
        list[str] | None, typer.Option("--driver", metavar="NAME=LEVEL", help="A driver's level, as in equity=0.7.")
    ] = None,
    simulations: Annotated[
        int | None, typer.Option("--simulations", metavar="N", help=f"A power of two is best. Default: {_USUAL:,}.")
    ] = None,
    again: Annotated[
        str | None, typer.Option("--again", metavar="NAME", help="Make a store's scenario file of this name again.")
    ] = None,
    settings: Settings = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a file that is there.")] = False,
) -> None:
    """Write a set of the job's risk-neutral scenarios, and test it."""
    with outcome():
        from scrflow.pipeline.job import Job
        from scrflow.pipeline.runs.scenario_sets import write_again, write_set

        if again is not None:
            if stress or drivers or settings or simulations is not None:
                raise InputError("--again makes a file as it was, so it takes no option but --out and --overwrite.")
            show(write_again(job, again, out, overwrite=overwrite))
            return
        checked = Job._at(Path(job).absolute().parent, job_tables(Path(job), settings))
        count = _USUAL if simulations is None else simulations
        written = write_set(checked, out, count, stress, _levels(drivers or []), overwrite=overwrite)
    show(str(written))
    if written.has_failed:
        raise typer.Exit(FAILED)
