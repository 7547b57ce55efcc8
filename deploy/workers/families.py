"""A worker's family is the worker, and every program that its model has started."""

import contextlib
import os
import re
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

import psutil

Family = list[psutil.Process]
"""The worker comes first."""

_GRACE_SECONDS = 3.0  # for a program to end its own children, and to hand back its licence


def descendants(pid: int) -> Family:
    try:
        return list(psutil.Process(pid).children(recursive=True))
    except psutil.Error:
        return []


def kill(processes: Iterable[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):  # psutil also refuses an id that another process now has
            process.kill()


def _is_running(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def _at_the_top(programs: Family) -> Family:
    found, ids = [], {program.pid for program in programs}
    for program in programs:
        with contextlib.suppress(psutil.Error):
            if program.ppid() not in ids:
                found.append(program)
    return found


def end(programs: Family, asked: Family | None = None, grace: float = _GRACE_SECONDS) -> None:
    """Ask some of them to end, by default those at the top. When they have, or after `grace` seconds, kill all."""
    asked = _at_the_top(programs) if asked is None else asked
    for program in asked:
        with contextlib.suppress(psutil.Error):
            program.terminate()
    deadline = time.monotonic() + grace
    while any(map(_is_running, asked)) and time.monotonic() < deadline:
        time.sleep(0.02)
    kill(programs)


def families() -> dict[int, Family]:
    """Of each child of this process, by its id, from one pass over the machine's processes."""
    children = defaultdict(list)
    for process in descendants(os.getpid()):
        with contextlib.suppress(psutil.Error):
            children[process.ppid()].append(process)

    def family(process: psutil.Process) -> Family:
        return [process, *(member for child in children[process.pid] for member in family(child))]

    return {child.pid: family(child) for child in children[os.getpid()]}


def _bytes(family: Family, *, is_shared_out: bool) -> int:
    """Two upper bounds. The quick one leaves out mapped files, but counts in full what forks have in common."""
    total = 0
    for process in family:
        with contextlib.suppress(psutil.Error):
            if is_shared_out:
                total += process.memory_full_info().pss
            else:
                found = process.memory_info()
                total += found.rss - found.shared
    return total


def largest_if_over(found: Mapping[int, Family], limit: int) -> int | None:
    """The limit is on them all together, as Slurm's is. Linux only."""
    for is_shared_out in (False, True):
        sizes = {pid: _bytes(family, is_shared_out=is_shared_out) for pid, family in found.items()}
        if sum(sizes.values()) <= limit:
            return None
    return max(sizes, key=sizes.__getitem__)


def kills_for_memory() -> int:
    """How many processes Linux has killed for want of memory, the machine's or a job's."""
    counts = ""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            counts = Path("/proc/vmstat").read_text("ascii")
    match = re.search(r"^oom_kill (\d+)", counts, re.MULTILINE)
    return int(match[1]) if match else 0
