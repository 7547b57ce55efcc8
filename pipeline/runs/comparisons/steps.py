"""The runs between two others: the earlier job, with the later one's keys taken one after another."""

import contextlib
import re
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from scrflow.pipeline.job import Job
from scrflow.pipeline.loading.mixing import SOURCE_KEY, JobVersion, mixed_recipe
from scrflow.pipeline.results.compared import Difference, only_restates
from scrflow.pipeline.runs.comparisons.differences import NO_EFFECT, differences, job_differences, unstored_differences
from scrflow.pipeline.runs.comparisons.run import Run
from scrflow.pipeline.runs.coordinator import coordinate
from scrflow.pipeline.runs.preparation import Prepared, check_store, prepare
from scrflow.pipeline.runs.resuming import stored_job
from scrflow.pipeline.runtime.outside.program import require_program
from scrflow.pipeline.runtime.outside.site import file_versions, is_new_version, program_files
from scrflow.pipeline.runtime.progress import Progress
from scrflow.pipeline.schema.corrections import outdated_notices
from scrflow.pipeline.schema.job_file import with_changes
from scrflow.pipeline.schema.key_paths import ABSENT, KeyPath, all_keys, is_within, key_path, value_at, with_value_of
from scrflow.pipeline.schema.order import ORDER
from scrflow.pipeline.schema.tables import suggest
from scrflow.pipeline.schema.values import to_json
from scrflow.storage.readers.text import first_few
from scrflow.storage.store.files import open_files
from scrflow.storage.store.hidden import COMMAND, is_hidden
from scrflow.storage.store.manifest import digest_of
from scrflow.storage.store.requests import Ledger
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.capital.table_ends import require_tables_to_reach
from scrflow.tasks.contract.probe import changed_answers
from scrflow.tasks.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

_QUESTIONS = ("capital", "balance_sheet", "orsa", "method.what_if", "method.surfaces", "method.validation")
"""They change no SCR, so the runs in between do without them."""


class StepPlace(NamedTuple):
    """Where the runs in between are made."""

    folder: str | None
    """In which they stay. With None they are temporary, and so are made on this machine."""
    client: "Client | None"
    progress: Progress


class KeyStep(NamedTuple):
    name: str
    paths: tuple[KeyPath, ...]


class _Side(NamedTuple):
    run: Run
    job: Job
    version: JobVersion

    @classmethod
    def of(cls, run: Run) -> "_Side":
        job, recipe = stored_job(run.store, {}, run.recipe)
        return cls(run, job, JobVersion(job.to_dict(), recipe))


def key_steps(steps: Sequence[str] | str) -> list[KeyStep]:
    """Commas part the steps of one text, and a plus sign joins keys in one step."""

    def parts(text: str, mark: str) -> list[str]:
        return [part.strip() for part in re.split(rf'\{mark}(?=(?:[^"]*"[^"]*")*[^"]*$)', text)]

    texts = [steps] if isinstance(steps, str) else steps
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise InputError(f'--steps: expected a list of keys, such as ["model.curve"]; found {steps!r}.')
    keys = [parts(step, "+") for text in texts for step in parts(text, ",")]
    if not all(key_path(key) for step in keys for key in step):
        raise InputError("--steps: a key is empty. Write them as in model.curve,model.policies.")
    return [KeyStep("+".join(step), tuple(map(key_path, step))) for step in keys]


def _differing_keys(found: list[Difference], earlier: JobVersion, later: JobVersion) -> str:
    """For a message: those that could have a step."""
    keys = [key for version in (earlier, later) for key in all_keys(version.tables) if len(key_path(key)) == 2]
    of_files = [key for key in keys if earlier.at(key_path(key))[1] != later.at(key_path(key))[1]]
    others = [row["name"].removeprefix(ORDER) for row in found if row["kind"] == "key" and row["name"] != "seed"]
    others = [name for name in others if not is_within(name, [("balance_sheet",)])]
    differing = list(dict.fromkeys([*of_files, *others]))
    return f"They differ in {first_few(differing, 20)}." if differing else "No key differs."


def _check_key(path: KeyPath, earlier: _Side, later: _Side) -> None:
    key, versions = ".".join(path), (earlier.version, later.version)
    if key == "seed":
        raise InputError("--steps seed: all steps are taken on one seed. What another seed does is in the rest.")
    if path[0] == "balance_sheet":
        raise InputError(f"--steps {key}: it changes no VaR, and `compare` always gives its effect. Leave it out.")
    if is_within(key, [*map(key_path, (*NO_EFFECT, *_QUESTIONS))]):
        raise InputError(f"--steps {key}: this key changes neither an SCR nor a mean. Leave it out.")
    if earlier.version.at(path) != later.version.at(path) and any(
        value_at(version.tables, path) is not ABSENT for version in versions
    ):
        return
    found = differences(earlier.run.store, later.run.store)
    listed = _differing_keys(found, *versions)
    if any(value_at(version.tables, path) is not ABSENT for version in versions):
        raise InputError(f"--steps {key}: the runs do not differ in this key, nor in any file that it names. {listed}")
    hint = suggest(key, [name for version in versions for name in all_keys(version.tables)]).partition("Known")[0]
    if any(value_at(version.tables, ("model", *path)) is not ABSENT for version in versions):
        hint = f'Did you mean "model.{key}"? '
    if any(key_path(row["name"]) == path for row in found):
        hint = f"Source goes with {SOURCE_KEY}, and a file with the key that names it. "
    raise InputError(f"--steps {key}: neither run has this key. {hint}{listed}")


def _cluster(later: _Side, place: StepPlace) -> dict[str, Any]:
    """Workers on other machines would not see a temporary store."""
    cluster: dict[str, Any] = later.version.tables["cluster"]
    return cluster if place.folder is not None or cluster["kind"] in ("inline", "local") else {"kind": "local"}


def _require_software(prepared: Prepared, owner: _Side) -> None:
    """It must run with nobody there, and be the program that gave the `owner` its answers."""
    if (software := prepared.software) is None:
        return
    if not prepared.problem.valuer.runs_unattended or software.command is None:
        raise InputError(
            "Its software is run by hand, through model.exchange, and a step must run unattended. Run that job "
            "yourself, on the same seed, and compare it with each of the two."
        )
    if owner.job._lost or is_hidden(software.command):
        raise InputError(
            f"A store holds neither {COMMAND} nor its folder, and the job file of {owner.run.store.files.location} "
            "was not found. Use `scrflow run JOB --store STORE` once, so that the store knows where it is."
        )
    known = file_versions(Ledger.read(owner.run.store.files).answers)
    found = program_files(software.command, owner.job._folder)
    if changed := [name for name in known if name not in found or is_new_version(found[name], known[name])]:
        raise InputError(
            f"{', '.join(changed)}, which {COMMAND} names, is no longer as {owner.run.store.files.location} ran it, "
            "so the step would hold that change too. Put it back."
        )
    if prepared.job._cluster.kind in ("inline", "local"):
        require_program(software, owner.job._folder)


class _Between(NamedTuple):
    title: str
    prepared: Prepared


@dataclass(frozen=True)
class Plan:
    """Made and checked before any work.

    Attributes:
        jobs: The earlier job, and then the job after each step. A run stands for a job that need not be run again.
        rest: What still differs from the later run after the last step.
    """

    steps: list[KeyStep]
    jobs: list[_Between | Run]
    rest: list[Difference]


def _mixed(earlier: _Side, later: _Side, taken: list[KeyPath], place: StepPlace) -> tuple[Job, JobVersion]:
    tables = earlier.version.tables
    for path in taken:
        try:
            tables = with_value_of(tables, later.version.tables, path)
        except ValueError:
            raise InputError(f"Only one run has {'.'.join(path)}. Name the key that holds it.") from None
    asked = [key for key in (*_QUESTIONS, "output.store") if value_at(tables, key_path(key)) is not ABSENT]
    owner = later if is_within(COMMAND, taken) else earlier
    job = Job._at(owner.job._folder, with_changes(tables, dict.fromkeys(asked)) | {"cluster": _cluster(later, place)})
    job._lost = owner.job._lost
    return job, JobVersion(tables, mixed_recipe(earlier.version, later.version, tables, job._model, taken))


def _prepared(earlier: _Side, later: _Side, taken: list[KeyPath], place: StepPlace) -> tuple[Prepared, JobVersion]:
    job, version = _mixed(earlier, later, taken, place)
    prepared = prepare(job, version.recipe)
    if job._method.gives_scr != earlier.job._method.gives_scr:
        raise InputError("Its method gives another figure than the runs do.")
    if job._method.gives_scr:
        require_tables_to_reach(prepared.problem.model, job._risk.level)
    return prepared, version


def _stands_for(run: Run, prepared: Prepared) -> bool:
    """Whether the run is what this release would make of that job, whose keys and files are the run's."""
    manifest = run.store.manifest
    is_same = not changed_answers(prepared.problem.probe.answers, manifest.answers)
    return is_same and not outdated_notices(manifest.job, manifest.corrections, prepared.code)


def _store(between: _Between, folder: str) -> str:
    """Named after its whole job, so that another comparison finds it again."""
    prepared = between.prepared
    tables = to_json(prepared.job.to_dict() | {"cluster": {}, "model": {}})
    return f"{folder}/step-{digest_of([prepared.fingerprint, tables])[:12]}.zarr"


def plan_steps(before: Run, after: Run, steps: list[KeyStep], place: StepPlace) -> Plan:
    if place.folder is not None and any(
        f"{place.folder}/".startswith(f"{run.store.files.location}/") for run in (before, after)
    ):
        raise InputError(f"--keep: {place.folder} is within one of the two stores. Name another folder.")
    earlier, later = _Side.of(before), _Side.of(after)
    taken: list[KeyPath] = []
    for path in (path for step in steps for path in step.paths):
        _check_key(path, earlier, later)
        if is_within(".".join(path), taken):
            raise InputError(f"--steps {'.'.join(path)}: an earlier step has changed this key already.")
        taken.append(path)

    jobs: list[_Between | Run] = []
    taken, rest = [], list[Difference]()
    for number, step in enumerate([KeyStep("", ()), *steps]):
        taken += step.paths
        title = f"Step {number} of {len(steps)}: {step.name}" if number else "The earlier job again"
        try:
            prepared, version = _prepared(earlier, later, taken, place)
            rest = [row for row in job_differences(version, later.version) if not only_restates([row])]
            if not is_within(COMMAND, taken):
                rest += unstored_differences(before.store, after.store)
            known = before if not number else None if rest else after
            if known is not None and _stands_for(known, prepared):
                jobs.append(known)
                continue
            _require_software(prepared, later if is_within(COMMAND, taken) else earlier)
            jobs.append(between := _Between(title, prepared))
            if place.folder is not None:
                check_store(prepared, open_files(_store(between, place.folder)))
        except InputError as error:
            if not number:
                raise InputError(f"--steps: the earlier job cannot be run again. {error}") from None
            names = ", ".join(own.name for own in steps[:number])
            advice = "" if "one step" in str(error) else "\nKeys that only work together share a step, as in KEY+KEY."
            raise InputError(f"--steps: the earlier job cannot run with the later {names}. {error}{advice}") from None
    return Plan(steps, jobs, rest)


@contextlib.contextmanager
def runs_of(plan: Plan, place: StepPlace) -> Iterator[list[Run]]:
    """One for each of the plan's jobs. Temporary stores last until the end of the context."""
    with tempfile.TemporaryDirectory(prefix="scrflow-steps-", ignore_cleanup_errors=True) as temporary:
        runs = []
        for job in plan.jobs:
            if isinstance(job, Run):
                runs.append(job)
                continue
            files = open_files(_store(job, place.folder or temporary))
            place.progress.tell(f"{job.title}, in {files.location if place.folder else 'a temporary store'}")
            result = coordinate(job.prepared, files, place.client, place.progress, time.monotonic())
            runs.append(Run(RunStore.open(files), result, job.prepared))
        yield runs
