"""One prepared run from start to end: claim the store, let the method work, record the result."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from scrflow.deploy.cluster import ClusterError, ClusterRequest, ClusterSetupError, planned_slots
from scrflow.deploy.connection import connect
from scrflow.pipeline.job import Job
from scrflow.pipeline.loading.listing import to_be_copied
from scrflow.pipeline.loading.model_files import may_change
from scrflow.pipeline.loading.unit_copy import copies_with_commands
from scrflow.pipeline.methods.checked import with_proxy_check
from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.loss_sample import describe_losses
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.percentiles import with_answered_percentiles, with_percentiles
from scrflow.pipeline.methods.risk_drivers import with_risk_drivers
from scrflow.pipeline.methods.true_up import with_true_up
from scrflow.pipeline.questions.asking import with_answers, with_questions
from scrflow.pipeline.questions.moves import range_warnings
from scrflow.pipeline.questions.orsa.answers import project
from scrflow.pipeline.questions.orsa.opening import with_opening_balance, with_projection
from scrflow.pipeline.results.result import Result
from scrflow.pipeline.runs.checks.martingale import ageing_findings
from scrflow.pipeline.runs.doubts import TRIAL_SECONDS, answer_warnings, driver_warnings, horizon_warnings
from scrflow.pipeline.runs.job_folder import place_of
from scrflow.pipeline.runs.preparation import Prepared, as_bad_input, check_store, run_name
from scrflow.pipeline.runs.resuming import put_back_result, require_cluster_keys
from scrflow.pipeline.runs.same_files import continued
from scrflow.pipeline.runtime.executors import Executor, InlineExecutor, Usage
from scrflow.pipeline.runtime.operations import Compute, WorkerContext, simulate
from scrflow.pipeline.runtime.outside.command import CommandDesk
from scrflow.pipeline.runtime.outside.desk import Desk
from scrflow.pipeline.runtime.outside.exchange import ExchangeDesk
from scrflow.pipeline.runtime.outside.program import require_program
from scrflow.pipeline.runtime.outside.scenarios import file_bytes
from scrflow.pipeline.runtime.outside.site import CannotAsk, Site
from scrflow.pipeline.runtime.process_settings import computing
from scrflow.pipeline.runtime.progress import Progress
from scrflow.pipeline.runtime.runner import Runner
from scrflow.pipeline.runtime.serving import Ticket
from scrflow.pipeline.runtime.shapes import Cutter, call_memory
from scrflow.pipeline.runtime.versions import versions
from scrflow.pipeline.schema.corrections import corrections_for
from scrflow.pipeline.schema.values import to_json
from scrflow.pipeline.version import WORKER_MODULES
from scrflow.storage.store.claim import Claim, claimed
from scrflow.storage.store.files import Files
from scrflow.storage.store.hidden import scrubbed, secret_words
from scrflow.storage.store.manifest import Manifest, StoredModel
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.errors import InputError, OutOfReach, RunError

if TYPE_CHECKING:
    from distributed import Client

_LOW_UTILISATION, _GOOD_UTILISATION = 0.5, 0.7
_NOTABLE_SLOT_SECONDS = 60  # a smaller run wastes too little to speak of
_FEW_SCENARIO_BYTES = 5 * 10**8  # in a whole run: starting workers for each hand-off would take longer than they save
_TRIAL_SHARE = 0.05
_TABLES_OF_THE_RESULT = ("method", "risk", "capital", "balance_sheet", "orsa")


def _correct(store: RunStore, prepared: Prepared, progress: Progress) -> None:
    """Set aside what was computed before a correction that touches the store's job."""
    manifest = store.manifest
    lacking = corrections_for(manifest.job, manifest.corrections, code=prepared.code)
    # One that touches only what the job now adds, such as a what-if, has nothing to set aside.
    added = corrections_for(to_json(prepared.job.to_dict()), manifest.corrections)
    manifest.corrections = manifest.corrections + [c.name for c in added if c not in lacking]
    due = []
    for correction in lacking:
        if correction.needs_job_file and prepared.is_from_store:
            progress.say(f"Warning: {correction.notice}")
        else:
            due.append(correction)
    if not due:
        return
    for correction in due:
        progress.say(
            f"The store predates a correction to scrflow. {correction.reason} The stages that this affects are "
            "computed again. The old ones and the old result stay in the store."
        )
    store.supersede([correction.name for correction in due], lambda name: any(c.affects(name) for c in due))
    if any(correction.changes_model for correction in due):
        manifest.answers = prepared.problem.probe.answers
        store.save()  # workers check their model against these


def _begin(prepared: Prepared, files: Files, progress: Progress) -> RunStore:
    """Make the store, or take up the one that is there. The runner saves the job once there is work to do."""
    job, answers = prepared.job, prepared.problem.probe.answers
    found = check_store(prepared, files)  # again, as another coordinator may have come and gone
    recipe = continued(found, prepared.recipe) if found else prepared.recipe
    recipe = replace(recipe, inputs=recipe.inputs | (copies := copies_with_commands(recipe.inputs)))
    for line in to_be_copied(prepared.recipe, found.manifest.inputs if found else ()):
        progress.say(line)
    tables, model = to_json(job.to_dict()), StoredModel(recipe.document(), prepared.sources, str(job._folder))
    store = found or RunStore(files, Manifest(tables, prepared.fingerprint, model, answers, list(recipe.inputs)))
    manifest = store.manifest
    if not found and not manifest.is_study:
        manifest.corrections = [correction.name for correction in corrections_for(tables, code=prepared.code)]
    manifest.model = replace(manifest.model, recipe=model.recipe, sources=model.sources)
    if not job._lost:
        manifest.model = replace(manifest.model, job_folder=model.job_folder, place=place_of(job, files.location))
    replaced = store.differing_inputs(recipe.inputs) if recipe.shipment else set()
    replaced |= store.differing_inputs({n: data for n, data in recipe.inputs.items() if may_change(recipe.name, n)})
    store.put_inputs(recipe.inputs, replaced | store.differing_inputs(copies))
    if manifest.is_study:
        manifest.answers = answers  # workers check the first case's model
    else:
        _correct(store, prepared, progress)
    if any(manifest.job.get(table) != tables.get(table) for table in _TABLES_OF_THE_RESULT):
        manifest.result = None
    manifest.job = tables
    if (packages := versions(recipe)) not in manifest.versions:
        manifest.versions.append(packages)
    if manifest.is_study or not found:
        store.save()
    return store


def _shown(job: Job, text: object) -> str:
    """What a cluster says may quote its log, and so a set-up line."""
    return scrubbed(str(text), secret_words({"cluster": job.to_dict()["cluster"]}))


def _has_little_to_compute(prepared: Prepared) -> bool:
    """So it is when a person carries the requests, unless they come with large scenario files."""
    valuer = prepared.problem.valuer
    if valuer.runs_unattended:
        return False
    source = valuer.software.economy if valuer.software else None
    return source is None or file_bytes(source, prepared.requested_paths()[1]) < _FEW_SCENARIO_BYTES


@contextlib.contextmanager
def _executor(
    prepared: Prepared, context: WorkerContext, claim: Claim, client: "Client | None", progress: Progress
) -> Iterator[Executor]:
    job, files = prepared.job, context.store.files
    if client is None and job._cluster.kind in ("inline", "local" if _has_little_to_compute(prepared) else None):
        yield InlineExecutor(context)
        return
    from scrflow.pipeline.runtime.on_dask.executor import DaskExecutor

    with contextlib.ExitStack() as stack:
        if client is None:
            require_cluster_keys(job)
            request = ClusterRequest(
                job._cluster, job._folder, run_name(files), WORKER_MODULES, lambda text: progress.say(_shown(job, text))
            )
            cluster = stack.enter_context(connect(request))
        else:
            from scrflow.deploy.existing import borrowed

            cluster = borrowed(client)
        ticket = Ticket(files.location, claim.token, prepared.problem.probe.has_costly_paths)
        slots = None if client else planned_slots(job._cluster)
        executor = stack.enter_context(contextlib.closing(DaskExecutor(cluster, ticket, progress.say, slots)))
        executor.roster.takes_turns = context.model.host.takes_turns
        if client is not None or job._cluster.kind == "existing":
            executor.roster.require_all_fit()
        yield executor


def findings_of(prepared: Prepared, engine: Engine) -> Findings:
    """The method's own, with the answers to the job's questions, the loss distribution and what the model adds."""
    problem, model = prepared.problem, prepared.problem.model
    if problem.lines and not engine.decide("values by line", lambda: not engine.stage_names()):
        problem = replace(problem, lines=())  # life-insurer has only own funds in a store of format 1 or 2
    balance_sheet, projected = prepared.job._balance_sheet, None
    if prepared.orsa:  # first, since own funds rest on it, and some of the method's questions on them
        projected = project(prepared.orsa, engine)
        problem, balance_sheet = with_opening_balance(problem, balance_sheet, projected)
        problem = with_questions(problem, prepared.job._method.name, prepared.loss_plan, balance_sheet)
    if prepared.loss_plan is not None and not prepared.job._method.corrects(problem):
        for warning in range_warnings(problem, prepared.loss_plan.ranges):  # while there is time to stop
            engine.tell(f"Warning: {warning}")
    findings, sample, loss_model, check = prepared.job._method.estimate(problem, engine)
    findings = with_projection(replace(findings, warnings=prepared.warnings + findings.warnings), projected)
    if problem.valuer.loss_is_fall_in_value and findings.correction is None:
        findings = with_true_up(findings, is_value0_fitted=bool(problem.valuer.held) and problem.value0 is None)
    if sample is None:
        return with_answers(problem, loss_model, findings, balance_sheet)
    if checked := check() if check else None:
        findings = with_proxy_check(checked, problem.level, findings)
    findings = with_risk_drivers(problem, engine, sample, loss_model.base if loss_model else None, findings)
    findings = with_percentiles(problem, engine, sample, checked, findings)
    findings = with_answered_percentiles(problem, with_answers(problem, loss_model, findings, balance_sheet))
    distribution, drivers = describe_losses(engine, sample, problem.level)
    findings = replace(findings, loss_distribution=findings.loss_distribution or distribution, tail_scenario=drivers)
    if (exact := model.optional("exact_risk", problem.level)) is not None:
        scr, shortfall = map(float, exact)
        findings = replace(findings, exact_scr=scr, exact_expected_shortfall=shortfall)
    if figures := model.optional("figures", findings.scr, findings.value0):
        findings = replace(findings, figures={str(name): float(value) for name, value in figures.items()})
    return findings


@contextlib.contextmanager
def session(
    prepared: Prepared, files: Files, client: "Client | None", progress: Progress, compute: Compute = simulate
) -> Iterator[Runner]:
    """Claims the store, and gives a runner on it. Workers start when it first needs them."""
    job, software = prepared.job, prepared.software
    is_here = client is None and job._cluster.kind in ("inline", "local")  # elsewhere only workers need the program
    if (before := check_store(prepared, files)) is None and software and software.command and is_here:
        require_program(software, job._folder)
    with contextlib.ExitStack() as stack:
        with as_bad_input():
            claim = stack.enter_context(claimed(files, progress.say))
            context = WorkerContext(_begin(prepared, files, progress), prepared.problem.model)
        executor = _executor(prepared, context, claim, client, progress)
        workers = contextlib.ExitStack()
        cutter = Cutter(prepared.problem, context.store.manifest.model.timings, call_memory(prepared.job._cluster))
        smaller = job._method.smaller(prepared.problem)
        runner = Runner(context, claim, progress, lambda: workers.enter_context(executor), compute, cutter, smaller)
        if software:
            desk_class = ExchangeDesk if software.exchange else CommandDesk
            runner.desk = desk_class(context, prepared.problem, Site.of(job), runner, progress)
        try:
            with workers, computing():
                if runner.desk:
                    runner.desk.open()
                yield runner
        except ClusterSetupError as error:
            raise InputError(_shown(job, error)) from None
        except ClusterError as error:
            raise RunError(_shown(job, error)) from None
        except (CannotAsk, OutOfReach):
            if before is not None:
                put_back_result(context.store, before.manifest)
            raise
        except KeyboardInterrupt:
            with contextlib.suppress(RunError):
                runner.save()  # so that `resume` continues this job, and not the one before it
            raise


def _usage_advice(job: Job, usage: Usage | None) -> list[str]:
    advice = [usage.waiting] if usage and usage.waiting else []
    if usage is None or usage.share >= _LOW_UTILISATION or usage.slots * usage.seconds < _NOTABLE_SLOT_SECONDS:
        return advice
    remedy = f"About {max(round(usage.slots * usage.share / _GOOD_UTILISATION), 1):,} would do this job nearly as fast."
    if job._method.block_paths is not None:
        remedy = "Leave method.block_paths out, in a new store, and blocks are cut to fill them."
    idle = f"The {usage.slots:,} slots of the cluster were busy for only {usage.share:.0%} of the time."
    return [*advice, f"{idle} {remedy}"]


def _doubts(prepared: Prepared, desk: Desk | None, seconds: float) -> list[str]:
    """A run that took these `seconds` can spare some to try a slow model's drivers."""
    idle = driver_warnings(prepared.problem, max(TRIAL_SECONDS, _TRIAL_SHARE * seconds)) or []
    if desk and not idle:
        idle = answer_warnings(desk.ledger, prepared.software.economy if prepared.software else None)
    return horizon_warnings(prepared) + idle


def _broken_martingale(prepared: Prepared, engine: Engine) -> list[str]:
    """The test that `check` makes, once for a store and while there is time to stop. The projection rests on it."""
    if (plan := prepared.orsa) is None or not plan.ageing.model.host.is_users:
        return []

    def tested() -> list[str]:
        failed = [found for found in ageing_findings(plan.ageing, prepared.problem.seed) if found.status == "failed"]
        subject = f"{plan.ageing.name} is no martingale under `pricing`, so do not rely on its SCRs or its risk margin"
        return [f"{subject}: {' '.join(found.detail.split())}" for found in failed]

    warnings: list[str] = engine.decide("martingale warnings", tested)
    for warning in warnings:
        engine.tell(f"Warning: {warning}")
    return warnings


def coordinate(prepared: Prepared, files: Files, client: "Client | None", progress: Progress, started: float) -> Result:
    """`started` is a reading of time.monotonic()."""
    job = prepared.job
    with session(prepared, files, client, progress) as runner:
        for line in prepared.recipe.echo:
            progress.tell(line)
        broken = _broken_martingale(prepared, runner)
        findings = findings_of(prepared, runner)
        findings = replace(findings, warnings=broken + findings.warnings)
        usage = runner.complete()
        if desk := runner.desk:
            findings = desk.with_caveats(findings)
        findings = replace(findings, warnings=_doubts(prepared, desk, time.monotonic() - started) + findings.warnings)
        advice = findings.advice + runner.unused_scenarios() + _usage_advice(job, usage)
        findings = replace(findings, warnings=findings.warnings + runner.model_warnings(), advice=advice)
        result = Result(
            **vars(findings),
            inputs=prepared.recipe.echo + prepared.problem.valuer.echo(),
            model=prepared.recipe.name or prepared.problem.model.name,
            method=job._method.name,
            level=None if findings.scr is None else job._risk.level,
            horizon=None if findings.scr is None else job._risk.horizon,
            blocks_computed=runner.blocks_computed,
            blocks_reused=runner.blocks_reused,
            seconds=time.monotonic() - started,
            slots=usage.slots if usage else None,
            utilisation=usage.share if usage else None,
            store=files.location,
        )
        runner.finish(result.to_dict())
    return result
