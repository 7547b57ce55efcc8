"""Runs one command, and sees that none of its processes outlives the worker, however that ends.

    python -m scrflow.deploy.workers.supervisor STATUS_FILE SECONDS COMMAND...

It is a process of its own for every request, so it imports little. Its standard input is a pipe that only the worker
holds open, so the end of that input means that the worker is gone or wants it to stop. SECONDS is 0 for no limit.
On Windows, COMMAND is one argument: the whole command line.
The status file gets the exit status, "timeout", "stopped", or why the command could not start.
"""

import contextlib
import ctypes
import os
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

SUPERVISOR = ("-P", "-m", "scrflow.deploy.workers.supervisor")
TIMEOUT, STOPPED = "timeout", "stopped"

_LOOK_SECONDS = 0.02
_GRACE_SECONDS = 2.0  # between the request to end and the kill, and less than a worker gives this process

if sys.platform == "win32":
    import _winapi
    import msvcrt

    _STOP_SIGNALS = (signal.SIGINT, signal.SIGBREAK)
    _EXTENDED_LIMITS, _KILL_ON_CLOSE = 9, 0x2000  # of a job object
    _LIMITS_WORDS, _FLAGS_WORD = 36, 4  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION on 64 bits, in words of 32

    def _start(command: list[str]) -> subprocess.Popen[bytes]:
        """In a job object that only this process holds, so that its end is the end of all that it has started."""
        system = ctypes.WinDLL("kernel32", use_last_error=True)
        system.CreateJobObjectW.restype = ctypes.c_void_p
        job, this = ctypes.c_void_p(system.CreateJobObjectW(None, None)), ctypes.c_void_p(_winapi.GetCurrentProcess())
        limits = (ctypes.c_uint32 * _LIMITS_WORDS)()
        limits[_FLAGS_WORD] = _KILL_ON_CLOSE
        if not (
            system.SetInformationJobObject(job, _EXTENDED_LIMITS, limits, ctypes.sizeof(limits))
            and system.AssignProcessToJobObject(job, this)
        ):
            raise ctypes.WinError(ctypes.get_last_error())
        return subprocess.Popen(command[0], stdin=subprocess.DEVNULL, creationflags=subprocess.CREATE_NEW_PROCESS_GROUP)

    def _is_abandoned() -> bool:
        time.sleep(_LOOK_SECONDS)
        try:
            _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0))
        except OSError:
            return True
        return False

    def _end_all(program: subprocess.Popen[bytes]) -> None:
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):  # with no console, there is no way to ask
            program.send_signal(signal.CTRL_BREAK_EVENT)
            program.wait(_GRACE_SECONDS)
        program.kill()
        program.wait()

else:
    _STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
    _ON_PARENT_DEATH, _ADOPT_ORPHANS = 1, 36  # options of Linux's prctl

    def _prctl(option: int, value: int) -> None:
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(option, value, 0, 0, 0)

    def _start(command: list[str]) -> subprocess.Popen[bytes]:
        _prctl(_ADOPT_ORPHANS, 1)
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            process_group=0,
            preexec_fn=lambda: _prctl(_ON_PARENT_DEATH, signal.SIGKILL),
        )

    def _is_abandoned() -> bool:
        return bool(select.select([sys.stdin], [], [], _LOOK_SECONDS)[0])

    def _has_children() -> bool:
        try:
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
        except ChildProcessError:
            return False
        return True

    def _end_all(program: subprocess.Popen[bytes]) -> None:
        """Its children include those that it has adopted, which may have left the program's process group."""
        if _has_children():
            from scrflow.deploy.workers import families

            left = families.descendants(os.getpid())
            families.end(left, asked=left, grace=_GRACE_SECONDS)  # a wrapper script would not pass the request on
            while _has_children():  # some were started meanwhile
                families.kill(families.descendants(os.getpid()))
                time.sleep(_LOOK_SECONDS)
        with contextlib.suppress(OSError):  # only Linux lets it adopt orphans
            os.killpg(program.pid, signal.SIGKILL)


def _supervise(seconds: float, command: list[str]) -> str:
    signals: list[int] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda received, _: signals.append(received))
    try:
        program = _start(command)
    except OSError as error:
        return f"could not be started: {error.strerror}"
    started = time.monotonic()
    try:
        while program.poll() is None:
            if _is_abandoned() or signals:
                return "0" if program.poll() == 0 else STOPPED
            if 0 < seconds < time.monotonic() - started:
                return TIMEOUT
        return str(program.returncode)
    finally:
        _end_all(program)


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(_supervise(float(sys.argv[2]), sys.argv[3:]), "utf-8")
