"""Keeps local dask workers running until its standard input closes.

Arguments are modules to import first. One line of JSON on standard input then names the scheduler.
"""

import asyncio
import faulthandler
import gc
import importlib
import json
import logging
import multiprocessing
import os
import queue
import shutil
import signal
import sys
import tempfile
import threading
import time
from multiprocessing.process import BaseProcess
from typing import Any

_FAILED_TO_START = 3


def _follow(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _work(address: str, scratch: str, parent: int) -> None:
    import dask
    from distributed import Worker

    from scrflow.deploy.scheduler import QUIET_AND_CLOSED

    faulthandler.enable(all_threads=False)  # a crash in a model's native code shows the user's line
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(QUIET_AND_CLOSED)

    async def serve() -> None:
        try:
            worker = await Worker(
                address,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                nthreads=1,
                memory_limit=0,
                local_directory=scratch,
                death_timeout=60,
            )
        except Exception as error:
            print(f"A local worker could not start: {error!r} {error.__cause__ or ''}", file=sys.stderr)
            os._exit(_FAILED_TO_START)
        await worker.finished()
        os._exit(0)

    asyncio.run(serve())


def _supervise(address: str, count: int, scratch: str, closed: queue.Queue[bytes]) -> int:
    # Forking shares the imports, and is safe here: the only other thread is blocked in a system call.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    workers: list[BaseProcess] = []
    try:
        while True:
            for worker in [worker for worker in workers if worker.exitcode is not None]:
                workers.remove(worker)
                code = worker.exitcode or 0
                if code == _FAILED_TO_START:
                    return 1
                if code:
                    cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
                    print(f"A local worker ended ({cause}); starting another.", file=sys.stderr)
            while len(workers) < count:
                workers.append(context.Process(target=_work, args=(address, scratch, os.getpid())))
                workers[-1].start()
            try:
                closed.get(timeout=0.1)
                return 0
            except queue.Empty:
                continue
    finally:
        for worker in workers:
            worker.kill()
        for worker in workers:
            worker.join()


def main() -> None:
    gc.disable()  # imports make no garbage worth the search
    for module in ("distributed", *sys.argv[1:]):
        importlib.import_module(module)
    gc.freeze()
    gc.enable()
    line = sys.stdin.buffer.readline()
    if not line:
        os._exit(0)
    orders = json.loads(line)
    closed: queue.Queue[bytes] = queue.Queue()
    threading.Thread(target=lambda: closed.put(os.read(0, 1)), daemon=True).start()
    scratch = tempfile.mkdtemp(prefix="scrflow-workers-")
    os.environ["TMPDIR"] = tempfile.tempdir = scratch  # so that nothing a killed worker made is left
    try:
        status = _supervise(orders["address"], orders["workers"], scratch, closed)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    os._exit(status)


if __name__ == "__main__":
    main()
