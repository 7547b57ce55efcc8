"""Takes a coordinator's worker jobs out of the queue, also when it was killed or Slurm would not answer it.

As a program, its arguments are the jobs' mark and the clusters to look in.
"""

import contextlib
import subprocess
import sys
import time
from collections.abc import Collection

from scrflow.deploy.cluster import ClusterSetupError
from scrflow.deploy.slurm.commands import COMMAND_SECONDS, JobId, NoAnswer, Refusal, remove_scripts, scancel, squeue

JANITOR = ("-P", "-m", "scrflow.deploy.slurm.janitor")
_PATIENCE_SECONDS = 3600.0
_REFUSED_SECONDS = 120.0  # a fault that we do not know by its words may pass too
_ENDING_SECONDS = 5.0  # a cancelled job shows in the queue while its node cleans up, which can take minutes
_LATE_SECONDS = 2.0  # a controller that wakes may list the queue before it takes a submission that was waiting
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.2, 30.0


def clear_queue(mark: str, clusters: Collection[str], known: Collection[JobId], seconds: float) -> bool:
    """Cancel the known jobs and all with the mark. Returns whether Slurm has confirmed that in time."""
    started, pause, is_clear = time.monotonic(), _FIRST_PAUSE_SECONDS, False

    def remaining() -> float:
        return min(started + seconds - time.monotonic(), COMMAND_SECONDS)

    live, refused_since = list(known), None
    while remaining() > 0:
        try:
            with contextlib.suppress(Refusal):  # some may have ended by themselves
                scancel(live, remaining())
            ours = {j: found for j, found in squeue(clusters, remaining()).items() if j in known or found.mark == mark}
            live = [job for job, found in ours.items() if not found.is_ending]
            is_clear, refused_since = not live, None
            if not ours or (is_clear and time.monotonic() - started > _ENDING_SECONDS):
                break
        except NoAnswer:
            refused_since = None
        except Refusal:
            refused_since = refused_since or time.monotonic()
            if time.monotonic() - refused_since > _REFUSED_SECONDS:
                break
        except ClusterSetupError:  # Slurm's commands are not on this machine
            break
        time.sleep(max(min(pause, remaining()), 0))
        pause = min(pause * 1.5, _LONGEST_PAUSE_SECONDS)
    return is_clear


class Janitor:
    """A shell that waits for its pipe to close, and only then becomes the program."""

    def __init__(self, mark: str, clusters: Collection[str]) -> None:
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", 'read -r _; exec "$@"', "sh", sys.executable, *JANITOR, mark, *clusters],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        assert self._process.stdin is not None
        self.pipe = self._process.stdin

    def dismiss(self) -> None:
        self._process.kill()
        self._process.wait()


def main() -> None:
    mark, *clusters = sys.argv[1:]
    remove_scripts(mark)
    if clear_queue(mark, clusters, (), _PATIENCE_SECONDS):
        time.sleep(_LATE_SECONDS)
        clear_queue(mark, clusters, (), _PATIENCE_SECONDS)


if __name__ == "__main__":
    main()
