"""Commands that measure a method or a model."""

import io
import json
from pathlib import Path
from typing import Annotated, Any

import typer

from scrflow.pipeline.cli.options import JobFile, Json, Settings, Where, Workers, job_tables, starting
from scrflow.pipeline.cli.outcome import outcome, show
from scrflow.pipeline.schema.job_file import parse_value, with_changes
from scrflow.storage.store.files import open_files
from scrflow.storage.writers.user_files import require_no_ending, write_whole
from scrflow.tasks.errors import InputError, RunError


def _varied(arguments: list[str]) -> dict[str, list[Any]]:
    varied = {}
    for argument in arguments:
        key, _, text = argument.partition("=")
        values = [parse_value(value) for value in text.split(",")]
        if "" in values or key.strip() in varied:
            raise InputError(f"--vary {argument}: expected KEY=A,B,C, once for each key, as in method.outer=1000,4000.")
        varied[key.strip()] = values
    return varied


def study(
    job: JobFile,
    repeats: Annotated[int, typer.Option(metavar="N", help="Seeds for each case, counted from the job's own.")],
    vary: Annotated[list[str] | None, typer.Option(metavar="KEY=A,B,C", help="Values to try for a key.")] = None,
    reference: Annotated[
        float | None, typer.Option(metavar="X", help="The true value. Default: the model's own.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="STEM", help="For STEM.csv, STEM.png and STEM-boxes.png. Default: JOB-study."),
    ] = None,
    store: Annotated[
        str | None, typer.Option(metavar="PATH", help="Where repeats are kept. Default: JOB-study.zarr.")
    ] = None,
    settings: Settings = None,
    cluster: Where = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Measure bias, RMSE, MAPE, coverage and cost over repeated runs."""
    with outcome(lambda: ""):
        tables, varied = job_tables(job, settings, cluster, workers), _varied(vary or [])
        tables = with_changes(tables, {key: values[0] for key, values in varied.items()})
        default = job.with_name(f"{job.stem}-study")
        stem = str(out or default).removesuffix(".csv").removesuffix(".png")
        if out is not None:
            require_no_ending(Path(stem), "the start of the names of a CSV file and two pictures")
        if not Path(stem).parent.is_dir():
            raise InputError(f"--out: there is no folder {Path(stem).parent}.")
        with starting(tables):
            from scrflow.pipeline.job import Job
            from scrflow.pipeline.runs.studies import run_study
            from scrflow.pipeline.runtime.progress import Progress

            checked, files = Job._at(job.absolute().parent, tables), open_files(store or f"{default}.zarr")
            found = run_study(checked, repeats, varied, reference, files, None, Progress(True))
        written = {Path(f"{stem}.csv"): found._csv()}
        for name, figure in ((f"{stem}.png", found.plot()), (f"{stem}-boxes.png", found.box_plot())):
            figure.savefig(picture := io.BytesIO(), format="png", dpi=150)
            written[Path(name)] = picture.getvalue()
        try:
            write_whole(written)
        except InputError as error:  # the repeats are kept, and a RunError comes with the command that uses them
            raise RunError(str(error)) from None
    show(json.dumps(found.to_dict()) if as_json else f"{found}\nWrote {stem}.csv, {stem}.png and {stem}-boxes.png")


def dimension(
    job: JobFile,
    samples: Annotated[int, typer.Option(metavar="N", help="Pairs of points.")] = 4096,
    settings: Settings = None,
    cluster: Where = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Find the effective dimension of a job's model, under its path construction."""
    with outcome():
        tables = job_tables(job, settings, cluster, workers)
        method = tables["method"] if isinstance(tables.get("method"), dict) else {}
        kept = {key: method[key] for key in ("paths", "share", "superposition", "block_paths") if key in method}
        tables |= {"method": {"name": "dimension", "samples": samples, **kept}, "output": {}}
        with starting(tables):
            from scrflow.pipeline import api
            from scrflow.pipeline.job import Job

            result = api.run(Job._at(job.absolute().parent, tables), progress=True)
    show(json.dumps(result.to_dict() | {"store": None}) if as_json else str(result).replace(result.store, "none kept"))
