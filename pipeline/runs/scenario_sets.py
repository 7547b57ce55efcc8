"""Writes scenario files that a user asks for: a plain set with its test, or the file of a stored request again."""

import math
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from scrflow.pipeline.job import Job
from scrflow.pipeline.loading.recipe import Recipe, build, load
from scrflow.pipeline.methods.economy import BASE, stress_test
from scrflow.pipeline.methods.economy_findings import StressTest
from scrflow.pipeline.methods.planning import size_text
from scrflow.pipeline.results.sections.economy import by_asset
from scrflow.pipeline.results.summary import notices, section_text
from scrflow.pipeline.runtime.outside.scenarios import Digest, made_here, require_disk
from scrflow.pipeline.schema.tables import suggest
from scrflow.storage.readers.text import first_few
from scrflow.storage.request_files import writer_of
from scrflow.storage.store.files import open_files
from scrflow.storage.store.requests import Ledger
from scrflow.storage.store.run_store import RunStore
from scrflow.storage.writers.user_files import require_free_for_text, write_whole
from scrflow.tasks.actuarial.scenarios.martingale import FAILED, PASSED
from scrflow.tasks.actuarial.scenarios.source import ScenarioSource
from scrflow.tasks.errors import InputError, RunError
from scrflow.tasks.outside.plain_set import PlainSet

MOST_SIMULATIONS = 10**7
_ENDING = ".scenarios.csv"


@dataclass(frozen=True)
class WrittenSet:
    """Its text is what the command prints."""

    path: Path
    size: int
    """In bytes."""
    test: StressTest
    echo: list[str]
    warnings: list[str]

    @property
    def has_failed(self) -> bool:
        return self.test["verdict"] == FAILED

    def __str__(self) -> str:
        test, advice = self.test, []
        if self.has_failed:
            advice = ["Do not use this file. A sound set fails about 1 test in 1,000, so try another seed."]
        elif test["verdict"] != PASSED:
            advice = ["More --simulations would test more of the years."]
        count = f"{test['simulations']:,} simulations" if test["simulations"] > 1 else "1 simulation"
        head = [*self.echo, f"Wrote {count} to {self.path}: {size_text(self.size)}."]
        if test["drivers"]:
            head.append(f"Drivers: {', '.join(f'{name} = {value:g}' for name, value in test['drivers'].items())}.")
        parts = ["\n".join(head), section_text(by_asset(test)), textwrap.fill(test["summary"], 100)]
        return "\n\n".join(parts + notices(self.warnings, advice))


def write_set(
    job: Job, path: Path, simulations: int, stress: str | None, levels: Mapping[str, float], *, overwrite: bool
) -> WrittenSet:
    """The `levels` of drivers apply on top of the named `stress`, or of the base."""
    if not 1 <= simulations <= MOST_SIMULATIONS:
        raise InputError(f"--simulations: expected 1 to {MOST_SIMULATIONS:,}, found {simulations:,}.")
    require_free_for_text(path, overwrite=overwrite)
    source, echo, warnings = _source_of(job)
    stated = _checked(source, f"capital.stresses.{stress}", _named(job, stress)) | _checked(source, "--driver", levels)
    if path.is_file() or not path.exists():
        require_disk(source, simulations, path.resolve().parent, "Make room, or ask for fewer --simulations.")
    drivers, doubts = source.space.base | stated, list(_doubts(source, stated))
    plain, writer, size = PlainSet(source, drivers, simulations, job._seed), writer_of(source), 0

    def text() -> Iterator[bytes]:
        nonlocal size
        first, size = 1, len(header := writer.header())
        yield header
        for table in plain.tables:
            end = first + table.rates.shape[1]
            yield (lines := writer.lines(table, list(map(str, range(first, end))), first))
            first, size = end, size + len(lines)

    write_whole({path: text()})
    name = "the given drivers" if levels else stress or BASE
    return WrittenSet(path, size, stress_test(name, source, drivers, plain.test()), echo, warnings + doubts)


def write_again(location: str, name: str, path: Path, *, overwrite: bool) -> str:
    """Returns what to tell the user. `name` is the file's, or its request's."""
    require_free_for_text(path, overwrite=overwrite)
    store = RunStore.open(open_files(location))
    ledger = Ledger.read(store.files)
    written = [own for own in ledger.scenarios if own.request in ledger.requests]
    written.sort(key=lambda own: -own.simulations)  # a program's later runs on one request have the same name
    stem = Path(name).name.removesuffix(_ENDING)
    if not (named := [own for own in written if own.file == stem + _ENDING]):
        known = first_few(sorted({own.file for own in written})) or "none"
        raise InputError(f'--again: the store has written no scenario file "{name}". Its files: {known}.')
    handed, digest = named[0].handout(ledger.requests[named[0].request]), Digest()
    source = build(Recipe.from_document(store.manifest.model.recipe, store.inputs())).part("software").economy
    if path.is_file() or not path.exists():
        require_disk(source, len(handed), path.resolve().parent, "Make room, or name another place.")
    write_whole({path: digest.of(made_here(source, handed))})
    if digest.sha256 in (own.sha256 for own in named):
        return f"Wrote {len(handed):,} simulations to {path}. Its SHA-256 is the stored one: {digest.sha256}."
    raise RunError(
        f"Wrote {len(handed):,} simulations to {path}, but its SHA-256 is not the stored one, {named[0].sha256}. "
        "Another kind of processor or another release can round a last digit otherwise. The report lists the run's."
    )


def _source_of(job: Job) -> tuple[ScenarioSource, list[str], list[str]]:
    """With what was read, and warnings about it. The software is not looked for."""
    keys = job._model
    if keys.get("name") != "external" or not keys.get("economy"):
        raise InputError(
            'The job has no [model.economy], so there are no scenarios to write. That table of model "external" gives '
            "the curve, the years, the rates and the funds."
        )
    if not (keys.get("command") or keys.get("exchange")):
        raise InputError(
            'model.economy is for software that takes requests. Add exchange = "requests" to [model], or a `command`. '
            "Neither need exist yet."
        )
    recipe, model, _ = load(keys, job._risk.horizon, job._folder, job._files, lambda model: None)
    return model.part("software").economy, recipe.echo, recipe.warnings


def _named(job: Job, stress: str | None) -> Mapping[str, float]:
    stresses = (job._capital and job._capital.stresses) or {}
    if stress in stresses:
        return stresses[stress]
    if stress in (None, BASE):
        return {}
    how = "Name one under [capital], as in stresses.crash = { equity = 0.7 }, or give --driver equity=0.7."
    advice = suggest(str(stress), stresses, "stresses") if stresses else how
    raise InputError(f'--stress: capital.stresses has no "{stress}". {advice}')


def _checked(source: ScenarioSource, key: str, levels: Mapping[str, float]) -> dict[str, float]:
    for name, value in levels.items():
        if name not in source.space.base:
            raise InputError(f'{key}: there is no driver "{name}". {suggest(name, source.space.base, "drivers")}')
        if not math.isfinite(value) or source.bindings.fault(name, np.array([value])):
            low, high = source.space.known_ranges.get(name) or [source.space.base[name]] * 2
            raise InputError(
                f"{key}: the market cannot take {name} = {value:g}. Give the driver's new level, not its change, and "
                f"not in per cent. Its base is {source.space.base[name]:g}, and its range is {low:.4g} to {high:.4g}."
            )
    return dict(levels)


def _doubts(source: ScenarioSource, levels: Mapping[str, float]) -> Iterator[str]:
    for name, value in levels.items():
        low, high = source.space.known_ranges.get(name, (value, value))
        if name not in source.bindings.base:
            yield f"The file does not depend on {name}, which moves no market. Give it to the software yourself."
        elif not low <= value <= high:
            yield f"{name} = {value:g} is outside its range, {low:.4g} to {high:.4g}. Check its units."
