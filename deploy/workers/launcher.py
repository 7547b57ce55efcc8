"""The program that keeps one machine's workers running.

Arguments are modules to import first. One line on standard input then gives the orders.

It takes the place of dask's nanny, which imports the user's main script again, pays for every import once a worker,
and holds each worker to an equal share of the memory.
"""

import contextlib
import gc
import importlib
import os
import queue
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Sequence
from typing import BinaryIO

from scrflow.deploy.workers import threads
from scrflow.deploy.workers.orders import Orders

_TEND_SECONDS = 0.1


def _take_standard_input() -> BinaryIO:
    """No child may inherit it: on Windows, Python hangs at start-up on a pipe that another process is reading."""
    pipe = os.fdopen(os.dup(0), "rb", buffering=0)
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    return pipe


def _run(orders: Orders, preload: Sequence[str], scratch: str, pipe: BinaryIO) -> int:
    from scrflow.deploy.workers.pool import CannotWork, Pool

    closed: queue.SimpleQueue[object] = queue.SimpleQueue()  # unlike an Event, it is safe in a signal's handler
    signal.signal(signal.SIGTERM, lambda number, _: closed.put(number))
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, lambda number, _: closed.put(number))
    if orders.place != "job":
        threading.Thread(target=lambda: closed.put(pipe.read(1)), daemon=True).start()
    with contextlib.closing(Pool(orders, preload, scratch)) as pool:
        try:
            while pool.tend():
                with contextlib.suppress(queue.Empty):
                    closed.get(timeout=_TEND_SECONDS)
                    break
        except CannotWork as error:
            print(error, file=sys.stderr)
            return 1
    return 0


def main() -> None:
    pipe, preload = _take_standard_input(), sys.argv[1:]
    threads.hold_to_one()
    gc.disable()  # imports make no garbage worth the search
    for module in ("scrflow.deploy.workers.pool", *preload):
        importlib.import_module(module)
    gc.freeze()
    gc.enable()
    if not (line := pipe.readline()):
        os._exit(0)
    scratch = tempfile.tempdir = tempfile.mkdtemp(prefix="scrflow-workers-")
    os.environ.update(dict.fromkeys(("TMPDIR", "TEMP", "TMP"), scratch))  # nothing that a killed worker made is left
    try:
        status = _run(Orders.read(line), preload, scratch, pipe)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    os._exit(status)


if __name__ == "__main__":
    main()
