"""Where outside software is dealt with, and whether it is still the software that gave a store's answers."""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from scrflow.pipeline.job import Job
from scrflow.storage.store.hidden import COMMAND, is_hidden, secret_words, slow_digest
from scrflow.storage.store.manifest import digest
from scrflow.storage.store.requests import Answer, Ledger
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.software import Software

_DIGESTED_BYTES = 2**26  # a larger file is known by its size and its time, since it is looked at for every request
_GUESSABLE_BYTES, _SLOW = 128, "scrypt "  # so short a file may be just a password
_VERSION_DIGITS = 10


class CannotAsk(InputError):
    """The software has more to answer, and is not known or is no longer the same."""


def not_stored(key: str) -> str:
    return (
        f"{key} is needed to go on. A store never holds it, and no job file that belongs to this store has the same. "
        f"Use `scrflow run JOB --store STORE`, or give it with --set {key}=... (in Python, `run`, or `changes`)."
    )


def named_files(command: Sequence[str], folder: Path) -> Iterator[str]:
    """The files that a command names: as an argument, as an option's value, or within a line for a shell."""
    for part in command:
        for name in dict.fromkeys(word.rpartition("=")[2] for word in (part, *(w.strip("\"';") for w in part.split()))):
            with contextlib.suppress(OSError, ValueError):
                if (folder / name).is_file():
                    yield name


def _slow(mark: str) -> str:
    return mark if mark.startswith(_SLOW) else _SLOW + slow_digest(mark, "a file of model.command")


def file_mark(path: Path) -> str:
    """It changes with the file."""
    found = path.stat()
    if found.st_size > _DIGESTED_BYTES:
        return f"{found.st_size} {found.st_mtime:.0f}"
    return _slow(digest(path.read_bytes())) if found.st_size < _GUESSABLE_BYTES else digest(path.read_bytes())


def program_files(command: Sequence[str], folder: Path) -> dict[str, str]:
    """The mark of each file that the command names, if it can be read."""
    marks = {}
    for name in named_files(command, folder):
        with contextlib.suppress(OSError):
            marks[name] = file_mark(folder / name)
    return marks


def _distinct(marks: Sequence[str]) -> list[str]:
    """Answers of format 2 have a plain digest even of a short file."""
    is_short = any(mark.startswith(_SLOW) for mark in marks)
    return list(dict.fromkeys(map(_slow, dict.fromkeys(marks)) if is_short else marks))


def file_versions(answers: Sequence[Answer]) -> dict[str, list[str]]:
    """The marks that each of the program's files has had. One that the latest hand-off only wrote to is left out."""
    marked = [answer for answer in answers if answer.program]
    latest = max((answer.request.hand_off for answer in marked), default=0)
    names = dict.fromkeys(name for answer in marked if answer.request.hand_off == latest for name in answer.program)
    return {name: _distinct([answer.program[name] for answer in marked if name in answer.program]) for name in names}


def is_new_version(mark: str, known: Sequence[str]) -> bool:
    return len(_distinct([*known, mark])) > len(_distinct(known))


def _version(name: str, mark: str) -> str:
    """As model.harmless_changes spells it."""
    return f"{name}:{mark.removeprefix(_SLOW).rpartition(' ')[2][:_VERSION_DIGITS]}"


@dataclass(frozen=True)
class Site:
    folder: Path
    """The job's. The program runs in it, and model.exchange is relative to it."""
    lost: str | None = None
    """If the job's folder is not known, the message that says so. `folder` is then not to be used."""
    secrets: frozenset[str] = field(default=frozenset(), repr=False)
    """Words that neither a message nor a stored answer may repeat."""
    harmless: tuple[str, ...] = ()
    """The job's model.harmless_changes."""
    versions: Mapping[str, list[str]] = field(default_factory=dict)
    """The marks that each of the program's files may have."""

    @classmethod
    def of(cls, job: Job) -> "Site":
        harmless = tuple(job._model.get("harmless_changes", ()))
        return cls(job._folder, job._lost, frozenset(secret_words(job.to_dict())), harmless)

    def exchange_folder(self, software: Software) -> Path:
        assert software.exchange is not None
        return self.folder / Path(software.exchange).expanduser()

    def _changed(self, marks: Mapping[str, str]) -> dict[str, str]:
        return {
            name: mark
            for name, mark in marks.items()
            if name in self.versions
            and is_new_version(mark, self.versions[name])
            and {name, _version(name, mark)}.isdisjoint(self.harmless)
        }

    def refusal(self, marks: Mapping[str, str]) -> str | None:
        """If a program whose files have these marks must not answer."""
        if not (changed := self._changed(marks)):
            return None
        listed = json.dumps([*self.harmless, *(_version(*item) for item in changed.items())], ensure_ascii=False)
        return (
            f"{', '.join(changed)}, which model.command names, has changed since the run began, and one result must "
            "not mix two programs. Put it back, or name a new store with --store. If the change alters no value, as "
            f"when a crash is mended, say so under [model] or with --set:\n  harmless_changes = {listed}"
        )

    def with_versions(self, ledger: Ledger) -> "Site":
        return replace(self, versions=file_versions(ledger.answers))

    def cleared(self, software: Software, ledger: Ledger) -> "Site":
        """Before anything is asked. Raises CannotAsk, or returns the site for the workers."""
        if self.lost:
            raise CannotAsk(self.lost)
        if software.command is None:
            return self
        if is_hidden(software.command):
            raise CannotAsk(not_stored(COMMAND))
        marks, site = program_files(software.command, self.folder), self.with_versions(ledger)
        if refusal := site.refusal(marks):
            raise CannotAsk(refusal)
        return replace(self, versions={**site.versions, **{name: [mark] for name, mark in marks.items()}})

    def warnings(self, software: Software, ledger: Ledger) -> list[str]:
        """For a result, of the program's files."""
        site = self.with_versions(ledger)
        marks = {} if self.lost or not software.command else program_files(software.command, self.folder)
        return [
            f"{name} has changed between the answers that this result rests on. It holds only if the change altered "
            "no value. The report lists each version."
            for name, known in site.versions.items()
            if len(known) > 1
        ] + [
            f"{name} has changed since the answers were stored. This is the result of the program as it was."
            for name in site._changed(marks)
        ]
