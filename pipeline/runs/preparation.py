"""All that comes before any work: build and try the model, plan the first stages, and check the store."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

from scrflow.pipeline.job import Job
from scrflow.pipeline.loading.recipe import Recipe, build, load
from scrflow.pipeline.loading.stored_files import checked_again
from scrflow.pipeline.methods.loss_model import LossPlan
from scrflow.pipeline.methods.planning import Problem, require_room
from scrflow.pipeline.questions.asking import plan_questions, with_questions
from scrflow.pipeline.questions.moves import with_moves_read
from scrflow.pipeline.questions.orsa.planning import plan_orsa
from scrflow.pipeline.questions.orsa.stages import OrsaPlan, planned_stages
from scrflow.pipeline.runs.fingerprint import fingerprint, require_same
from scrflow.pipeline.runtime.outside.scenarios import require_disk
from scrflow.pipeline.runtime.outside.site import Site
from scrflow.pipeline.runtime.process_settings import computing
from scrflow.pipeline.runtime.timing import working_clock
from scrflow.pipeline.schema.corrections import ModelCode
from scrflow.storage.store.files import DiskFullError, Files, StoreError
from scrflow.storage.store.manifest import digest
from scrflow.storage.store.requests import Ledger
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.capital.table_ends import require_tables_to_reach
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.probe import Probe, probe, require_unmoved_by_first_calls
from scrflow.tasks.contract.purity import passing_over_faults
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.models.reach import check_reach
from scrflow.tasks.outside.rows import is_requested
from scrflow.tasks.outside.software import Software
from scrflow.tasks.sampling.samplers import SAMPLERS, Random
from scrflow.tasks.stage import MAIN_STREAM, Document, Source, Stage
from scrflow.tasks.valuers import valuer_of

_QUICK_SECONDS = 1.0  # a model that is built and tried within this is built a second time

Tried: TypeAlias = tuple[list[Source], list[str], Probe]
"""What the job will call, warnings, and what the model showed."""


@dataclass(frozen=True)
class Prepared:
    """A job whose model has been built and tried, and whose first stages are planned."""

    job: Job
    recipe: Recipe
    sources: list[Source]
    problem: Problem
    stages: list[Stage]
    loss_plan: LossPlan | None
    fingerprint: Document
    warnings: list[str]
    """About the model and its files."""
    is_from_store: bool
    orsa: OrsaPlan | None = None

    @property
    def code(self) -> ModelCode:
        return ModelCode(lambda: self.recipe.inputs, self.problem.probe.answers)

    @property
    def software(self) -> Software | None:
        """That to which the run sends requests. None too if the method uses only what the valuer holds."""
        return self.problem.valuer.software if self.sources else None

    def requested_paths(self) -> tuple[int, int]:
        """Those that the software is sure to be asked for, and the most, validation apart."""
        method = self.job._method
        planned, later = sum(stage.inner_paths for stage in self.stages), method.later_work(self.problem, self.stages)
        most = planned + ((later.at_most or later.stage).inner_paths if later else 0)
        keys = self.job.to_dict()["method"]
        return most if keys.get("budget") and not keys.get("tolerance") else planned, most


@contextlib.contextmanager
def as_bad_input() -> Iterator[None]:
    """Before any work, a faulty model or an unusable store is a mistake in the input."""
    try:
        yield
    except DiskFullError:
        raise
    except (ModelError, StoreError) as error:
        raise InputError(str(error)) from error.__cause__


def _loaded(job: Job, trial: Callable[[Model], Tried]) -> tuple[Recipe, Model, Tried]:
    if is_users := "factory" in job._model:
        Random(job._seed, MAIN_STREAM).outer(1, range(1))  # loading its kernel is not the model's time
    started = working_clock()
    recipe, model, (sources, warnings, found) = load(job._model, job._risk.horizon, job._folder, job._files, trial)
    if is_users and working_clock() - started < _QUICK_SECONDS:
        with contextlib.suppress(InputError), passing_over_faults():  # it may hold something that two cannot share
            require_unmoved_by_first_calls(lambda: build(recipe), sources, job._seed, found.answers)
    return recipe, model, (sources, warnings, found)


def _highest_level(tables: Document) -> float:
    return float(max([tables["risk"]["level"], *(tables["method"].get("what_if") or {}).get("levels", [])]))


def prepare(job: Job, recipe: Recipe | None = None) -> Prepared:
    method, is_from_store = job._method, recipe is not None

    def trial(model: Model) -> Tried:
        method.check_valuer(valuer := valuer_of(model))
        sources = method.sources(valuer)
        with model.host.turn():
            warnings = check_reach(model.implementation, sources)
        return sources, warnings, probe(model, sources, job._seed, may_be_large=method.block_paths is None)

    with as_bad_input(), computing():
        if recipe is None:
            recipe, model, tried = _loaded(job, trial)
        else:
            recipe = checked_again(recipe)
            tried = trial(model := build(recipe))
        sources, warnings, found = tried
        if method.gives_scr and not is_from_store:
            require_tables_to_reach(model, _highest_level(job.to_dict()))
        problem = Problem(
            model=model,
            valuer=valuer_of(model, method.exchanges),
            probe=found,
            seed=job._seed,
            value0=model.value0(),
            level=job._risk.level,
            keep_paths=job._output.keep == "paths",
            block_paths=method.block_paths,
            is_compiled=recipe.kind == "built-in",
            sampler="random" if method.sampler not in SAMPLERS else method.sampler,
            construction=method.construction(model, sources),
            capital=job._capital,
            what_if=method.what_ifs(),
            lines=model.items.lines if model.items else (),
            own_funds=job._capital.own_funds if job._capital else None,
        )
        orsa = plan_orsa(problem, job._orsa, job._balance_sheet) if job._orsa else None
        problem = replace(problem, awaits_own_funds=orsa is not None)
        loss_plan = method.plan_loss_model(problem)
        problem, doubts = with_moves_read(problem, loss_plan, job._folder)
        problem = with_questions(problem, method.name, loss_plan, job._balance_sheet)
        stages = method.plan(problem) + plan_questions(problem, loss_plan, is_corrected=method.corrects(problem))
        if problem.what_if is not None:  # the store keeps the rows of a file of moves, and not its name
            method = method.model_copy(update={"what_if": problem.what_if})
        job, warnings = job._with_method(method), warnings + problem.drivers.copula_warnings + doubts
        marks = fingerprint(job, recipe)
        method.check_limits(problem, stages)
        warnings += problem.valuer.range_warnings(problem.level)
        warnings = recipe.warnings + warnings
        return Prepared(job, recipe, sources, problem, stages, loss_plan, marks, warnings, is_from_store, orsa)


def find_store(files: Files) -> RunStore | None:
    with as_bad_input():
        return RunStore.find(files)


def _require_software(prepared: Prepared, store: RunStore) -> None:
    """A finished run is resumed without its software, unless it is plain that there is more to ask."""
    if (software := prepared.software) is None:
        return
    sizes = {name: stage.scenarios for name, stage in store.live_stages().items() if is_requested(stage)}
    is_larger = any(stage.scenarios > sizes[stage.name] for stage in prepared.stages if stage.name in sizes)
    if is_larger or store.manifest.result is None or not prepared.is_from_store:
        Site.of(prepared.job).cleared(software, Ledger.read(store.files))


def require_scenario_room(prepared: Prepared) -> None:
    """A person gets a hand-off's scenarios in one file. A program gets them in parts, which its desk makes small."""
    software, hand_offs = prepared.software, prepared.problem.valuer.limits.hand_offs
    if software and software.economy and software.exchange and hand_offs:
        first = sum(stage.inner_paths for stage in prepared.stages)
        largest = max(first, prepared.requested_paths()[0] // hand_offs)
        remedy = "Make room, put model.exchange on another disk, or ask for fewer simulations, steps or variables."
        require_disk(software.economy, largest, Site.of(prepared.job).exchange_folder(software), remedy)


def check_store(prepared: Prepared, files: Files) -> RunStore | None:
    """Refuse, without touching it, a place that cannot take the run. Returns the store that is there."""
    with as_bad_input():
        store = RunStore.find(files)
        stages = [(stage, 0) for stage in prepared.stages]
        if store is not None:
            require_same(store, prepared.recipe, prepared.fingerprint, prepared.problem.probe.answers)
            _require_software(prepared, store)
            level = _highest_level(prepared.job.to_dict())
            if prepared.is_from_store and level > _highest_level(store.manifest.job):
                require_tables_to_reach(prepared.problem.model, level)
            resolved = (store.resolve(replace(stage, name=store.stored_name(stage.name))) for stage in prepared.stages)
            stages = [(stage, len(store.blocks(stage).recorded())) for stage in resolved]
        require_room(stages, files.free_bytes(), files.location, prepared.job._method.smaller(prepared.problem))
        if store is None:
            require_scenario_room(prepared)
        if prepared.orsa and store is None:  # otherwise the runner sees to each stage, which may be there already
            stages += [(stage, 0) for stage in planned_stages(prepared.orsa)]
            require_room(stages, files.free_bytes(), files.location, "lower orsa.paths")
        return store


def run_name(files: Files) -> str:
    return digest(files.location.encode())[:12]
