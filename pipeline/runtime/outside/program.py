"""One request and the user's program, on a worker: run it, store what it answers, and ask again for the rest."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from scrflow.deploy.workers import supervisor
from scrflow.pipeline.runtime import stopping
from scrflow.pipeline.runtime.outside import lock, scenarios
from scrflow.pipeline.runtime.outside.site import CannotAsk, Site, named_files, not_stored, program_files
from scrflow.storage.readers.tables import FILE_BYTES_LIMIT
from scrflow.storage.readers.text import as_typed, read_bytes
from scrflow.storage.request_files import handout, read_results, request_text
from scrflow.storage.store.hidden import COMMAND, HIDDEN, PLACES, hide, is_hidden, is_plain_argument, scrubbed
from scrflow.storage.store.requests import Answer, Ledger, Request
from scrflow.tasks.errors import InputError, RunError
from scrflow.tasks.outside.software import Software

FOLDER = "scrflow-requests"
"""In the job's folder. It holds a folder for each request that is under way or has failed."""

_LOOK_SECONDS = 0.1
_PAUSE_SECONDS = 0.5  # before the first retry, and doubled for each, since a licence server may need a moment
_LONGEST_PAUSE_SECONDS = 60
_OUTPUT_BYTES, _OUTPUT_LINES = 4000, 20
_CODE = re.compile(r"\.(pyw?|pl|r|jl|m|rb|js|lua|awk|sas|sh|bash|bat|cmd|ps1|vbs|exe|dll|so|jar)$", re.IGNORECASE)
_CHANGE_FOLDER = ("cd", "/d") if sys.platform == "win32" else ("cd",)


def _check_wanted() -> None:
    """Raise if the run was stopped. dask cannot interrupt a task, and only marks it, as when its client has gone."""
    stopping.check()
    if "distributed" in sys.modules:
        from distributed import get_worker
        from distributed.utils import thread_state  # type: ignore[attr-defined]

        if (key := getattr(thread_state, "key", None)) is not None:
            worker = get_worker()
            task = worker.state.tasks.get(key)
            if task is None or task.state == "cancelled" or worker.status.name.startswith("clos"):
                raise RunError("The run was stopped.")


def _wait(seconds: float) -> None:
    for _ in range(round(seconds / _LOOK_SECONDS)):
        _check_wanted()
        time.sleep(_LOOK_SECONDS)


def _found(name: str, job_folder: Path) -> str | None:
    """As the system would from the job's folder. Windows looks there first, and adds an extension such as .exe."""
    has_folder, path = Path(name).name != name, job_folder / name
    if sys.platform == "win32":
        endings = os.environ.get("PATHEXT", ".COM;.EXE;.BAT;.CMD").lower().split(";")
        for file in [path] if path.suffix.lower() in endings else [Path(f"{path}{ending}") for ending in endings]:
            if file.is_file():
                return str(file)
        return None if has_folder else shutil.which(name)
    return shutil.which(str(path) if has_folder else name)


def _for_the_system(arguments: list[str], job_folder: Path) -> list[str]:
    """Windows takes one line. It hands a batch file's to cmd, which would obey an & in a folder's name."""
    if sys.platform == "win32":
        words = [_found(arguments[0], job_folder) or arguments[0], *arguments[1:]]
        if words[0].lower().endswith((".bat", ".cmd")):
            return [f'"{os.environ.get("COMSPEC", "cmd.exe")}" /d /s /c "{as_typed(*words)}"']
        return [subprocess.list2cmdline(words)]
    return arguments


def require_program(software: Software, job_folder: Path) -> None:
    """On this machine."""
    assert software.command is not None
    if is_hidden(software.command):
        raise InputError(not_stored(COMMAND))
    if _found(name := software.command[0], job_folder):
        return
    advice = "Give its full path."
    if (job_folder / name).is_file():
        if sys.platform == "win32":
            advice = f'Name the program that runs it first, as in ["python", "{name}", ...].'
        else:
            advice = f'Write "./{Path(name).name}".' if os.access(job_folder / name, os.X_OK) else "Make it executable."
    elif " " in name:
        advice = "There is no shell, so give each argument as a text of its own."
    if not (job_folder / name).is_file():
        name = hide(COMMAND, [name])[0]
    raise InputError(f'model.command: there is no program "{name}" that can be run, from {job_folder}. {advice}')


@dataclass(frozen=True)
class Program:
    """At work on one request."""

    software: Software
    site: Site
    request: Request
    ledger: Ledger

    @property
    def job_folder(self) -> Path:
        return self.site.folder

    @property
    def folder(self) -> Path:
        return self.job_folder / FOLDER / self.request.name

    def _path(self, part: str) -> Path:
        return self.folder / f"{self.request.name}.{part}"

    @property
    def _arguments(self) -> list[str]:
        assert self.software.command is not None
        return [
            PLACES.sub(lambda place: str(self._path(place[0].strip("{}") + ".csv")), part)
            for part in self.software.command
        ]

    def _without_secrets(self, text: str) -> str:
        """The names of the files that the command names, and of a request's columns, are no secret."""
        named = named_files(self.software.command or (), self.job_folder)
        return scrubbed(
            text, self.site.secrets - {*named, *self.request.headings, "value", *self.request.layout.headings}
        )

    def _shown_command(self) -> list[str]:
        assert self.software.command is not None
        command, hidden = self.software.command, hide(COMMAND, self.software.command)
        named = set(named_files(command, self.job_folder))
        return [
            argument if part in named or is_plain_argument(part) else shown
            for part, argument, shown in zip(command, self._arguments, hidden, strict=True)
        ]

    def _inputs(self) -> dict[str, str]:
        """The marks of the program's code, and of its other files but those written since its last run began: logs."""
        assert self.software.command is not None
        record, now = self._path("files.json"), self._file_times()
        before = json.loads(record.read_bytes()) if record.exists() else now  # a run of format 2 left none
        marks = program_files(self.software.command, self.job_folder)
        code = {self.software.command[0], *filter(_CODE.search, marks)}
        return {name: mark for name, mark in marks.items() if name in code or before.get(name) == now.get(name)}

    def _file_times(self) -> dict[str, int]:
        named = named_files(self.software.command or (), self.job_folder)
        return {name: (self.job_folder / name).stat().st_mtime_ns for name in named}

    @contextlib.contextmanager
    def _alone(self) -> Iterator[int]:
        """The supervisor shares the lock, so a second attempt waits until the first one's program has ended."""
        while True:
            with contextlib.suppress(FileNotFoundError):  # another attempt has just cleared up
                self.folder.mkdir(parents=True, exist_ok=True)
                if (held := lock.take(self._path("lock"))) is not None:
                    break
                _wait(_LOOK_SECONDS)
        try:
            yield held
        finally:
            os.close(held)
            for folder in (self.folder, self.folder.parent):  # on Windows, the lock's file has only now gone
                with contextlib.suppress(OSError):
                    folder.rmdir()

    def _write_request(self) -> None:
        last = self._path("results.csv").read_bytes() if self._path("results.csv").is_file() else b""
        handed = handout(self.request, self.ledger.lacking(self.request), after=last)
        self._write(self._path("request.csv"), request_text(handed))
        if source := self.software.economy:
            path, text = self._path("scenarios.csv"), scenarios.made_here(source, handed)
            self._write(path, scenarios.recorded(text, handed, path.name, self.ledger))

    @staticmethod
    def _write(path: Path, text: Iterable[bytes]) -> None:
        with path.open("wb") as file:
            for part in text:
                _check_wanted()
                file.write(part)

    def _run(self, held: int) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        self._write_request()
        for part in ("status", "results.csv"):
            self._path(part).unlink(missing_ok=True)
        self._path("files.json").write_text(json.dumps(self._file_times()))
        self._path("output.txt").touch(0o600)  # a program may repeat its arguments there
        own = [*supervisor.SUPERVISOR, str(self._path("status")), str(self.software.timeout or 0)]
        with (
            self._path("output.txt").open("wb") as output,
            subprocess.Popen(
                [sys.executable, *own, *_for_the_system(self._arguments, self.job_folder)],
                cwd=self.job_folder,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                **lock.shared(held),
            ) as process,
        ):
            assert process.stdin is not None
            try:
                while process.poll() is None:
                    _check_wanted()
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        process.wait(_LOOK_SECONDS)
            finally:
                process.stdin.close()
                process.wait()

    def _take(self) -> str | None:
        """Store the results of the last run, if it ended well. Returns what is still wrong."""
        self.ledger.refresh(self.request)
        if not (lacking := self.ledger.lacking(self.request)).any():
            return None
        status = self._path("status").read_text("utf-8") if self._path("status").exists() else ""
        if status != "0":
            return self._ending(status)
        assert self.software.command is not None
        if not (results := self._path("results.csv")).exists():
            return f"wrote no file {results}"
        try:
            data = read_bytes(results, "file of results", FILE_BYTES_LIMIT)
            reading = read_results(self.request, results.name, data, self.ledger.breakdown, self.software.vouched)
        except InputError as error:
            return f"wrote results that cannot be used. {str(error).removesuffix('.')}"
        lacking |= not self.ledger.breakdown.is_all_of(reading.breakdown)
        if not np.isnan(columns := np.where(lacking[:, None], reading.columns, np.nan)).all():
            if refusal := self.site.refusal(marks := self._inputs()):
                raise CannotAsk(refusal)
            kept = self._without_secrets(data.decode(errors="surrogateescape")).encode(errors="surrogateescape")
            self.ledger.put_answer(
                Answer(self.request, columns, results.name, kept, marks, breakdown=reading.breakdown)
            )
        ids = np.array(self.request.ids)[self.ledger.lacking(self.request)].tolist()
        return f"gave no number for {len(ids):,} of {len(lacking):,} rows: {reading.named(ids)}" if ids else None

    def _ending(self, status: str) -> str:
        if status == supervisor.TIMEOUT:
            return (
                f"was ended at the time limit of {self.software.timeout:g} s. Raise model.timeout, or make requests "
                "smaller with method.block_paths"
            )
        if status in ("", supervisor.STOPPED):
            return "was stopped"
        if status.startswith("-"):
            return f"was killed by signal {status[1:]}"
        return f"ended with exit status {status}" if status.isdecimal() else status

    def _failure(self, problem: str, runs: int) -> str:
        self._write_request()
        with self._path("output.txt").open("rb") as output:
            longest = 4 * max(map(len, self.site.secrets), default=0)  # so that none is cut before it is found
            output.seek(max(output.seek(0, os.SEEK_END) - _OUTPUT_BYTES - longest, 0))
            start, text = output.tell(), output.read().replace(b"\0", b"").decode(errors="replace")  # as of UTF-16
        text = self._without_secrets(text)
        lines = text[longest if start else 0 :].strip().splitlines()[-_OUTPUT_LINES:]
        command = self._shown_command()
        again = f", with the job's own arguments for {HIDDEN}" if is_hidden(command) else ""
        shown = "Its last output:" + "".join(f"\n  | {line}" for line in lines) if lines else "It printed nothing."
        last = f"That was the last of {runs} runs. " if runs > 1 else ""
        return (
            f"The program of model.command {self._without_secrets(problem)}.\n"
            f"{last}{shown}\n"
            f"The request is kept. To repeat it{again}:\n  {as_typed(*_CHANGE_FOLDER, str(self.job_folder))} && "
            f"{as_typed(*command)}"
        )

    def _clear_up(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def take_leftovers(self) -> None:
        """A program may have finished just as its worker or the coordinator was killed."""
        if self.folder.exists():
            with self._alone():
                with contextlib.suppress(CannotAsk):
                    self._take()
                self._clear_up()

    def answer(self, retries: int) -> str | None:
        """Returns a message if it fails. A run that answers half of its rows is progress, and no failure."""
        try:
            if not self.job_folder.is_dir():
                return f"A worker does not see the job's folder {self.job_folder}, in which model.command runs."
            with self._alone() as held:
                problem, runs, failures = self._take(), 0, 0
                while problem is not None:
                    if failures > retries:
                        return self._failure(problem, runs)
                    _wait(min(_PAUSE_SECONDS * (2**failures // 2), _LONGEST_PAUSE_SECONDS))
                    before = self.ledger.lacking(self.request).sum()
                    self._run(held)
                    problem, runs = self._take(), runs + 1
                    has_progressed = 2 * self.ledger.lacking(self.request).sum() <= before
                    if not (retries and has_progressed):
                        failures += 1
                self._clear_up()
        except CannotAsk as error:
            self._clear_up()
            return str(error)
        except OSError as error:
            return f"The files of a request cannot be written in {self.folder}: {error.strerror or error}."
        return None
