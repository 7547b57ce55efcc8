"""One run from start to end: check, claim the store, let the method work, record the result."""

import contextlib
import functools
import importlib.metadata
import platform
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scrflow.deploy.cluster import ClusterError, ClusterSetupError, Request, connect
from scrflow.pipeline.executors import DaskExecutor, Executor, InlineExecutor
from scrflow.pipeline.fingerprint import fingerprint, require_same
from scrflow.pipeline.job import Job
from scrflow.pipeline.job_file import with_changes
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.portrait import portrait
from scrflow.pipeline.planning import Case, require_room
from scrflow.pipeline.process import computing
from scrflow.pipeline.progress import Progress
from scrflow.pipeline.recipe import Recipe, build, recipe_for
from scrflow.pipeline.result import Result
from scrflow.pipeline.runner import Runner
from scrflow.pipeline.tables import from_json, to_json
from scrflow.pipeline.version import WORKER_MODULES
from scrflow.pipeline.version import build as scrflow_build
from scrflow.pipeline.work import Site
from scrflow.pipeline.worker import Ticket
from scrflow.storage.claim import Claim, claimed
from scrflow.storage.files import DiskFullError, Files, StoreError
from scrflow.storage.store import Manifest, RunStore, digest
from scrflow.tasks.errors import InputError, ModelError, RunError
from scrflow.tasks.models.probe import probe
from scrflow.tasks.sampling.samplers import SAMPLERS
from scrflow.tasks.stage import Source, Stage

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Prepared:
    """A job whose model has been built and tried, and whose first stages are planned."""

    job: Job
    recipe: Recipe
    sources: list[Source]
    case: Case
    stages: list[Stage]
    fingerprint: dict[str, Any]


@contextlib.contextmanager
def _as_bad_input() -> Iterator[None]:
    """Before any work, a faulty model or an unusable store is a mistake in the input."""
    try:
        yield
    except DiskFullError:
        raise
    except (ModelError, StoreError) as error:
        raise InputError(str(error)) from error.__cause__


def prepare(job: Job, recipe: Recipe | None = None) -> Prepared:
    recipe = recipe or recipe_for(job._model, job._risk.horizon, job._folder)
    with _as_bad_input(), computing():
        model, method = build(recipe), job._method
        method.check_model(model)
        sources = method.sources(model)
        found = probe(model, sources, job._seed)
        case = Case(
            model=model,
            probe=found,
            seed=job._seed,
            value0=model.value0(),
            level=job._risk.level,
            keep_paths=job._output.keep == "paths",
            block_paths=method.block_paths,
            is_compiled=recipe.kind == "built-in",
            sampler="random" if method.sampler not in SAMPLERS else method.sampler,
            construction=method.construction(model, sources),
        )
        return Prepared(job, recipe, sources, case, method.plan(case), fingerprint(job, recipe))


def stored_job(store: RunStore, changes: dict[str, Any]) -> tuple[Job, Recipe]:
    """The job and the model's files come from the store alone."""
    manifest = store.manifest
    if manifest.is_study:
        raise InputError(f"{store.files.location} holds a study. Repeat its `scrflow study` command to continue it.")
    if fixed := [key for key in changes if key.partition(".")[0] == "model" or key == "risk.horizon"]:
        raise InputError(f"{fixed[0]}: a store's model cannot be changed. Run the changed job into a new store.")
    folder = Path(manifest.model["job_folder"])
    job = Job._at(folder if folder.is_dir() else Path.cwd(), with_changes(from_json(manifest.job), changes))
    return job, Recipe.from_document(manifest.model["recipe"], store.inputs())


def check_store(prepared: Prepared, files: Files) -> RunStore | None:
    """Refuse, without touching it, a place that cannot take the run. Returns the store that is there."""
    with _as_bad_input():
        store = RunStore.find(files)
        stages = [(stage, 0) for stage in prepared.stages]
        if store is not None:
            require_same(store, prepared.fingerprint, prepared.case.probe.answers)
            stages = [(s, len(store.blocks(s).recorded())) for s in map(store.resolve, prepared.stages)]
        require_room(stages, files.free_bytes(), files.location)
        return store


def run_name(files: Files) -> str:
    return digest(files.location.encode())[:12]


@functools.cache
def _versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "numba", "dask", "distributed", "zarr")
    found = {package: importlib.metadata.version(package) for package in packages}
    return {"scrflow": scrflow_build(), "python": platform.python_version(), **found}


def _begin(prepared: Prepared, files: Files) -> RunStore:
    """Make the store, or record in it the job that now continues it."""
    job, recipe = prepared.job, prepared.recipe
    tables = to_json(job.to_dict())
    model = {"recipe": recipe.document(), "sources": prepared.sources, "job_folder": str(job._folder)}
    store = check_store(prepared, files)  # again, as another driver may have come and gone
    if store is None:
        answers, inputs = prepared.case.probe.answers, list(recipe.inputs)
        store = RunStore(files, Manifest(tables, prepared.fingerprint, model, answers, inputs, []))
    manifest = store.manifest
    if any(manifest.job[table] != tables[table] for table in ("method", "risk")):
        manifest.result = None
    manifest.job, manifest.model = tables, model
    if manifest.is_study:
        manifest.answers = prepared.case.probe.answers  # workers check the first case's model
    if (versions := _versions()) not in manifest.versions:
        manifest.versions.append(versions)
    store.put_inputs(recipe.inputs)
    return store


@contextlib.contextmanager
def _executor(job: Job, site: Site, claim: Claim, client: "Client | None", progress: Progress) -> Iterator[Executor]:
    files = site.store.files
    if client is None and job._cluster.kind == "inline":
        yield InlineExecutor(site)
        return
    with contextlib.ExitStack() as stack:
        if client is None:
            request = Request(job._cluster, job._folder, run_name(files), WORKER_MODULES, progress.say)
            cluster = stack.enter_context(connect(request))
        else:
            from scrflow.deploy.existing import borrowed

            cluster = borrowed(client)
        ticket = Ticket(files.location, claim.token)
        executor = stack.enter_context(contextlib.closing(DaskExecutor(cluster, ticket, progress.say)))
        if client is not None or job._cluster.kind == "existing":
            executor.check_workers()
        yield executor


def findings_of(prepared: Prepared, engine: Engine, *, in_full: bool = True) -> dict[str, Any]:
    """The fields of the result that do not depend on where the job ran. A study does not need them `in_full`."""
    job, case = prepared.job, prepared.case
    findings = job._method.estimate(case, engine)
    sitter = findings.pop("sitter", None)
    names = {"model": job._model.get("name") or case.model.name, "method": job._method.name}
    findings |= {"inputs": prepared.recipe.echo, "warnings": prepared.recipe.warnings + findings.get("warnings", [])}
    if findings.get("scr") is None:
        return findings | names
    if in_full and sitter is not None:
        findings = portrait(case, engine, sitter) | findings
    if in_full and (exact := case.model.optional("exact_risk", case.level)) is not None:
        findings["exact_scr"], findings["exact_expected_shortfall"] = map(float, exact)
    if figures := case.model.optional("figures", findings["scr"], findings["value0"]):
        findings["figures"] = {str(name): float(value) for name, value in figures.items()}
    return findings | names | {"level": case.level, "horizon": job._risk.horizon}


@contextlib.contextmanager
def session(prepared: Prepared, files: Files, client: "Client | None", progress: Progress) -> Iterator[Runner]:
    """Claims the store, and gives a runner on it. Workers start when it first needs them."""
    check_store(prepared, files)
    with contextlib.ExitStack() as stack:
        with _as_bad_input():
            claim = stack.enter_context(claimed(files, progress.say))
            site = Site(_begin(prepared, files), prepared.case.model)
        try:
            with contextlib.ExitStack() as workers, computing():
                executor = _executor(prepared.job, site, claim, client, progress)
                yield Runner(site, claim, progress, lambda: workers.enter_context(executor))
        except ClusterSetupError as error:
            raise InputError(str(error)) from error
        except ClusterError as error:
            raise RunError(str(error)) from error


def drive(prepared: Prepared, files: Files, client: "Client | None", progress: Progress, started: float) -> Result:
    """`started` is a reading of time.monotonic()."""
    with session(prepared, files, client, progress) as runner:
        for line in prepared.recipe.echo:
            progress.tell(line)
        findings = findings_of(prepared, runner)
        result = Result(
            **findings | {"advice": findings.get("advice", []) + runner.unused_scenarios()},
            blocks_computed=runner.blocks_computed,
            blocks_reused=runner.blocks_reused,
            seconds=time.monotonic() - started,
            store=files.location,
        )
        runner.finish(result.to_dict())
    return result
