"""A task's way into a worker. The worker builds the model from the store, once for each run."""

import pickle
import threading
import traceback
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from scrflow.pipeline.process import computing
from scrflow.pipeline.recipe import Recipe, build
from scrflow.pipeline.version import build as scrflow_build
from scrflow.pipeline.work import Site
from scrflow.storage.claim import is_claimed_by
from scrflow.storage.files import DiskFullError, open_files
from scrflow.storage.store import RunStore
from scrflow.tasks.errors import InputError, RunError
from scrflow.tasks.models.probe import changed_answers, probe

_RUNS_KEPT = 4

_lock = threading.Lock()
_sites: dict[str, Site] = {}


class Task(NamedTuple):
    function: Callable[..., Any]
    """It takes a Site, then the arguments."""
    arguments: tuple[Any, ...]
    label: str


class Outcome(NamedTuple):
    """A failure travels as text: a user's exception class may not unpickle anywhere else."""

    status: Literal["done", "failed", "disk full", "unfit", "killed"]
    value: Any


class Ticket(NamedTuple):
    """Tells a worker which run a task belongs to."""

    location: str
    claim: str


def attempt(site: Site, task: Task) -> Outcome:
    try:
        with computing():
            return Outcome("done", task.function(site, *task.arguments))
    except DiskFullError as error:
        return Outcome("disk full", str(error))
    except (RunError, InputError) as error:
        return Outcome("failed", str(error))
    except Exception:
        return Outcome("failed", traceback.format_exc())


def _open_site(ticket: Ticket) -> Site:
    files = open_files(ticket.location)
    if not is_claimed_by(files, ticket.claim):
        raise InputError(f"does not see the store {ticket.location}, or sees another copy of it")
    store = RunStore.open(files)
    manifest = store.manifest
    model = build(Recipe.from_document(manifest.model["recipe"], store.inputs()))
    with computing():
        found = probe(model, manifest.model["sources"], manifest.job["seed"], thorough=False)
    if parts := changed_answers(found.answers, manifest.answers):
        raise InputError(f"gets other results from the model than the driver does, in {', '.join(parts)}")
    return Site(store, model)


def serve(expected_build: str, payload: bytes) -> tuple[str, Any]:
    """Its name and arguments never change, so that any two versions can find out that they differ."""
    if scrflow_build() != expected_build:
        return "unfit", f"has scrflow {scrflow_build()}, and the driver has {expected_build}"
    ticket, task = pickle.loads(payload)
    with _lock:
        if ticket.claim not in _sites:
            try:
                _sites[ticket.claim] = _open_site(ticket)
            except (InputError, RunError) as error:
                return "unfit", str(error)
            if len(_sites) > _RUNS_KEPT:
                del _sites[next(iter(_sites))]
        site = _sites[ticket.claim]
    status, value = Outcome("done", None) if task is None else attempt(site, task)
    return status, value


class _Call:
    def __init__(self, payload: bytes) -> None:
        self._payload = payload

    def __reduce__(self) -> tuple[Any, ...]:
        return serve, (scrflow_build(), self._payload)


def sealed_call(ticket: Ticket, task: Task | None) -> bytes:
    """Bytes on which `pickle.loads` serves the task, or with no task only checks the worker.

    A dask scheduler unpickles the tasks that it is given, and this way it needs no scrflow.
    """
    return pickle.dumps(_Call(pickle.dumps((ticket, task))))
