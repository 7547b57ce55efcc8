"""One dask worker with one thread, in a process of its own: a user's model may hold the interpreter's lock."""

import asyncio
import contextlib
import faulthandler
import importlib
import logging
import math
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Sequence
from typing import NoReturn

import dask
from distributed import Security, Worker
from distributed.comm.addressing import get_address_host
from distributed.metrics import time as dask_time
from distributed.utils import get_ip, get_ip_interface

from scrflow.deploy.dask_settings import QUIET_AND_CLOSED, WithoutHttp
from scrflow.deploy.workers import families, threads
from scrflow.deploy.workers.orders import DEATHS, OVERRUNS, Death, Orders

FAILED_TO_START = 97  # unlike any status that a model's own exit or abort is likely to give
CONNECT_SECONDS = 60


class _Worker(WithoutHttp, Worker):
    pass


def _end(status: int) -> NoReturn:
    families.end(families.descendants(os.getpid()))
    os._exit(status)


def _follow_the_launcher() -> None:
    """On Windows a parent's id outlives it. After a fork, younger workers hold the pipe that `is_alive` asks."""
    launcher, first_parent = multiprocessing.parent_process(), os.getppid()
    assert launcher is not None
    while launcher.is_alive() and os.getppid() == first_parent:
        launcher.join(0.2)
    _end(1)


def _host(orders: Orders) -> str:
    if orders.place == "local":
        return "127.0.0.1"
    return str(get_ip_interface(orders.interface) if orders.interface else get_ip(get_address_host(orders.address)))


def _name(orders: Orders) -> str | None:
    """Up to the slash, it says which Slurm job the worker is in."""
    if orders.place == "local":
        return None
    job = f"{os.environ.get('SLURM_JOB_ID')};{os.environ.get('SLURM_CLUSTER_NAME')}"
    return f"{job}/{os.environ.get('SLURMD_NODENAME') or socket.gethostname()}-{os.getpid()}"


def _security(orders: Orders) -> Security | None:
    """A worker is a client too if its model computes with dask."""
    if orders.key is None:
        return None
    return Security(
        require_encryption=True,
        tls_ca_file=orders.certificate,
        tls_worker_cert=orders.certificate,
        tls_worker_key=orders.key,
        tls_client_cert=orders.certificate,
        tls_client_key=orders.key,
    )


def _seconds_in_block(worker: Worker) -> float:
    now = dask_time()
    return max((now - task.start_time for task in worker.state.executing if task.start_time), default=0.0)


async def retire(worker: Worker, joined: float) -> None:
    """Leave the scheduler, which then closes the worker. Only a block that may outlast any walltime is blamed.

    dask's own `lifetime` blames the block whenever no other worker can take the results, as when all retire together.
    Its closing then also races with the scheduler's refusal, and can stall for 30 s.
    """
    scheduler, address, seconds = worker.scheduler, worker.address, _seconds_in_block(worker)
    is_blamed = seconds > (dask_time() - joined) / 2  # which cannot be if the worker has finished one like it
    with contextlib.suppress(OSError):  # the scheduler has gone, or the worker is closing already
        if is_blamed:
            await scheduler.log_event(topic=OVERRUNS, msg=seconds)
        if is_blamed or not await scheduler.retire_workers(workers=[address], close_workers=True):
            await scheduler.unregister(address=address, expected=not is_blamed, stimulus_id="walltime")


async def _serve(orders: Orders, scratch: str, retirement: float, replaces: Death | None) -> NoReturn:
    try:
        worker = await _Worker(
            orders.address,
            name=_name(orders),
            host=_host(orders),
            port=orders.ports,
            security=_security(orders),
            dashboard_address="127.0.0.1:0",
            nthreads=1,
            memory_limit=0,  # dask would pause at 80% of it, for good: a model's memory cannot be spilled
            local_directory=scratch,
            death_timeout=CONNECT_SECONDS,
        )
    except Exception as error:
        cause = f"{error!r} {error.__cause__ or ''}"
        print(f"A worker could not start, or not join the coordinator at {orders.address}: {cause}", file=sys.stderr)
        _end(FAILED_TO_START)
    if orders.place != "local":
        print(f"The worker {worker.address} has joined the coordinator at {orders.address}.", file=sys.stderr)
    if replaces:
        worker.log_event(DEATHS, list(replaces))
    if math.isfinite(retirement):
        worker.loop.call_later(retirement - time.monotonic(), retire, worker, dask_time())
    await worker.finished()
    _end(0)


def work(orders: Orders, preload: Sequence[str], scratch: str, retirement: float, replaces: Death | None) -> None:
    """`retirement` is on the monotonic clock, which a machine's processes share."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a fork has the launcher's handler
    faulthandler.enable(all_threads=False)  # a crash in a model's native code shows the user's line
    threading.Thread(target=_follow_the_launcher, daemon=True).start()
    for module in preload:
        importlib.import_module(module)  # a fork has them already
    threads.give_back()
    logging.getLogger("distributed").setLevel(logging.CRITICAL if orders.place == "local" else logging.WARNING)
    dask.config.set(QUIET_AND_CLOSED)
    asyncio.run(_serve(orders, scratch, retirement, replaces))
