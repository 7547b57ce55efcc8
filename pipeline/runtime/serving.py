"""A task's way into a worker. The worker builds the model from the store, once for each run."""

import functools
import pickle
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from scrflow.pipeline.loading.recipe import Recipe, build
from scrflow.pipeline.runtime.graph import Notes, Outcome, Task
from scrflow.pipeline.runtime.operations import WorkerContext
from scrflow.pipeline.runtime.process_settings import computing, note_new_libraries
from scrflow.pipeline.runtime.versions import versions
from scrflow.pipeline.version import build as scrflow_build
from scrflow.pipeline.worker import serve
from scrflow.storage.store.claim import is_claimed_by
from scrflow.storage.store.files import DiskFullError, open_files
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.contract.probe import differences
from scrflow.tasks.contract.rechecks import rechecking
from scrflow.tasks.errors import ImpureModelError, InputError, RunError

_RUNS_KEPT = 4

_lock = threading.Lock()
_contexts: dict[str, WorkerContext] = {}


class Ticket(NamedTuple):
    """Tells a worker which run a task belongs to."""

    location: str
    claim: str
    has_costly_paths: bool
    """If so, each worker tries the model on fewer."""


def attempt(context: WorkerContext, task: Task, inputs: Sequence[Outcome] = ()) -> Outcome:
    """A failure among its inputs is passed on."""
    if failure := next((found for found in inputs if found.status != "done"), None):
        return failure
    started = time.perf_counter()
    try:
        with computing(), rechecking():
            value = task.function(context, *task.arguments, *(found.value for found in inputs))
    except DiskFullError as error:
        return Outcome("disk full", str(error))
    except ImpureModelError as error:
        return Outcome("impure", str(error))
    except (RunError, InputError) as error:
        return Outcome("failed", str(error))
    except Exception:
        return Outcome("failed", traceback.format_exc())
    seconds = time.perf_counter() - started + sum(found.seconds for found in inputs)
    notes = Notes(set(context.model.host.warnings)).add(found.notes for found in inputs)
    return Outcome("done", value, seconds, notes=notes)


def _open_context(ticket: Ticket) -> WorkerContext:
    files = open_files(ticket.location)
    if not is_claimed_by(files, ticket.claim):
        raise InputError(f"does not see the store {ticket.location}, or sees another copy of it")
    store = RunStore.open(files)
    manifest = store.manifest
    recipe = Recipe.from_document(manifest.model.recipe, store.inputs())
    with computing():
        model = build(recipe)
        sources, seed = manifest.model.sources, manifest.job["seed"]
        parts = differences(model, sources, seed, manifest.answers, is_brief=ticket.has_costly_paths)
    note_new_libraries()
    if parts:
        hint = ". If it lacks a file that the model looks for, list it under files.ship" if model.host.is_users else ""
        raise InputError(f"gets other results from the model than the coordinator does, in {', '.join(parts)}{hint}")
    return WorkerContext(store, model, versions(recipe))


def _context(ticket: Ticket) -> WorkerContext:
    with _lock:
        if ticket.claim not in _contexts:
            _contexts[ticket.claim] = _open_context(ticket)
            if len(_contexts) > _RUNS_KEPT:
                del _contexts[next(iter(_contexts))]
        return _contexts[ticket.claim]


def _run(ticket: Ticket, task: Task, inputs: int, *earlier: Outcome) -> Outcome:
    """The first of the `earlier` outcomes are the task's inputs. It only comes after the others."""
    from distributed import get_worker

    started = time.perf_counter()
    try:
        context = _context(ticket)
    except (InputError, RunError) as error:
        return Outcome("unfit", str(error))
    setup_seconds = time.perf_counter() - started
    failure = next((found for found in earlier[inputs:] if found.status != "done"), None)
    outcome = failure or attempt(context, task, earlier[:inputs])
    worker = get_worker().address
    notes = Notes(versions={worker: context.versions}).add([outcome.notes])
    return outcome._replace(worker=worker, setup_seconds=setup_seconds, notes=notes)


def _bind(*arguments: Any) -> tuple[str, Callable[..., Outcome]]:
    return "done", functools.partial(_run, *arguments)


class _Call:
    def __init__(self, payload: bytes) -> None:
        self._payload = payload

    def __reduce__(self) -> tuple[Any, ...]:
        return serve, (scrflow_build(), self._payload)


def sealed_call(ticket: Ticket, task: Task, inputs: int) -> bytes:
    """Bytes on which `pickle.loads` gives ("done", a function that runs the task), or ("unfit", the reason).

    A dask scheduler unpickles the tasks that it is given, and this way it needs no scrflow.
    """
    return pickle.dumps(_Call(pickle.dumps((_bind, (ticket, task, inputs)))))


def _trial(ticket: Ticket) -> tuple[str, str | None]:
    try:
        _context(ticket)
    except (InputError, RunError) as error:
        return "unfit", str(error)
    return "done", None


def sealed_trial(ticket: Ticket) -> bytes:
    """As `sealed_call`, but it only checks the worker."""
    return pickle.dumps(_Call(pickle.dumps((_trial, (ticket,)))))
