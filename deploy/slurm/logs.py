"""Where jobs write their output, and what it says of their end."""

import os
import re
from pathlib import Path

from scrflow.deploy.cluster import ClusterSetupError
from scrflow.deploy.settings import ClusterSettings

_TAIL_BYTES, _TAIL_LINES = 2**14, 15
_OUT_OF_MEMORY = re.compile(r"(stepd|srun|error):.*(oom.kill|out.of.memory|exceeded .*memory limit)", re.IGNORECASE)


def log_folder(settings: ClusterSettings, folder: Path) -> Path:
    logs = folder / Path(settings.logs).expanduser()
    if not str(logs).isprintable() or any(mark in str(logs) for mark in '"\\'):
        raise ClusterSetupError(
            f"cluster.logs: Slurm cannot write to {str(logs)!r}. Name a folder whose full path has no "
            "quotation mark, backslash or control character."
        )
    return logs


def make_log_folder(logs: Path) -> None:
    """Slurm fails a job without a word if its output has no folder."""
    try:
        logs.mkdir(mode=0o700, parents=True, exist_ok=True)  # a shell repeats a faulty set-up line in the log
    except OSError as error:
        raise ClusterSetupError(f"cluster.logs: cannot make {logs}: {error.strerror}.") from None


def log_file(logs: Path, role: str, job: str) -> Path:
    return logs / f"{role}-{job}.log"


def log_pattern(logs: Path, role: str, job: str = "%j") -> str:
    """`log_file` as Slurm's --output takes it."""
    return str(log_file(Path(str(logs).replace("%", "%%")), role, job))


def tail(log: Path) -> str | None:
    try:
        with log.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            return "\n".join(file.read().decode(errors="replace").splitlines()[-_TAIL_LINES:])
    except OSError:
        return None


def shows_want_of_memory(text: str) -> bool:
    """In the words of Slurm's cgroups, or of its polling."""
    return _OUT_OF_MEMORY.search(text) is not None
