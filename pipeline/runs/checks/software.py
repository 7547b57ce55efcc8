"""Tries a job's outside software on a few small requests."""

import tempfile
import time
from collections.abc import Callable, Sequence

import numpy as np

from scrflow.pipeline.methods.planning import Problem, size_text
from scrflow.pipeline.runs.checks.values import Finding
from scrflow.pipeline.runs.doubts import REBASING, idle_warnings
from scrflow.pipeline.runs.preparation import Prepared, require_scenario_room
from scrflow.pipeline.runtime.outside import scenarios
from scrflow.pipeline.runtime.outside.desk import run_letters
from scrflow.pipeline.runtime.outside.program import Program, require_program
from scrflow.pipeline.runtime.outside.site import Site
from scrflow.storage.file_systems import room_in
from scrflow.storage.readers.tables.problems import listed
from scrflow.storage.store.files import open_files
from scrflow.storage.store.requests import Ledger, Request
from scrflow.tasks.actuarial.scenarios.source import ScenarioSource
from scrflow.tasks.arrays import Floats
from scrflow.tasks.drivers.idle import wide_scenarios
from scrflow.tasks.estimate import t95
from scrflow.tasks.outside.changes import differing
from scrflow.tasks.outside.file_checks import rounding
from scrflow.tasks.outside.layout import AnswerLayout
from scrflow.tasks.outside.rows import Rows, as_asked, means_of, seeds_at
from scrflow.tasks.outside.software import Software

_DRAWN = 1024
_TRIALS = ((1, 1), (12, 2))  # scenarios and paths: first the base, which clears most drivers, and then stressed ones

Ask = Callable[[Rows], Floats | str]
"""The software's values, or why there are none."""
_BASE_ROWS, _PATHS = 8, 8  # about a minute of a program that takes a second a path
_STANDARD_ERRORS = 3  # times the 95% half-width, since the mean of so few paths is far from normal
_ROUNDING = 1e-4  # of a value that was typed into the job
_WIDEST_NOISE = 0.1  # of that value


def _changed_rows(points: Floats, ends: Floats, columns: Sequence[int], paths: int, seed: int) -> Rows:
    """Each of the `points` (scenario, driver), followed by itself with each of these columns at each of its `ends`."""
    inputs = points[:, None].repeat(1 + 2 * len(columns), axis=1)
    for place, column in enumerate(columns):
        inputs[:, 1 + 2 * place : 3 + 2 * place, column] = ends[column]
    seeds = seeds_at(seed, "check/drivers", np.arange(len(points))).repeat(inputs.shape[1])
    return Rows(inputs.reshape(len(seeds), -1), np.full(len(seeds), paths), seeds)


def _drivers(problem: Problem, software: Software, ask: Ask) -> Finding:
    """Rows that differ in one driver and share their seed show whether the software ignores it."""
    requested = problem.drivers.requested
    names, ranges = list(requested.base), requested.known_ranges
    drawn = requested.within_ranges(wide_scenarios(problem.model, _DRAWN))
    ends = np.column_stack([drawn.min(axis=0), drawn.max(axis=0)])
    for column, name in enumerate(names):
        if not np.ptp(ends[column]) and name in ranges:  # a management parameter
            ends[column] = ranges[name]
    points = np.vstack([list(requested.base.values()), drawn[::2]])
    suspects = [column for column in range(len(names)) if np.ptp(ends[column])]
    for count, paths in _TRIALS:
        paths = 1 if software.deterministic else max(paths, software.min_paths)
        if isinstance(values := ask(_changed_rows(points[:count], ends, suspects, paths, problem.seed)), str):
            return Finding("drivers", "skipped", "the software failed on rows with a driver at the end of its range")
        values = values.reshape(count, -1)
        allowed = rounding(software.economy, values) if software.economy else 0.0
        is_same = np.abs(values[:, 1:] - values[:, :1]).reshape(count, -1, 2).max(axis=(0, 2)) <= allowed
        if not (suspects := [column for column, same in zip(suspects, is_same, strict=True) if same]):
            return Finding("drivers", "passed", "each one, changed alone with the same seed, changed the value")
    evidence = f"in {count} scenarios the software gave the same value at both ends of the range"
    idle, source = [names[column] for column in suspects], software.economy
    has_index = source is not None and not set(source.bindings.indices.values()).isdisjoint(idle)
    (warning,) = idle_warnings(idle, evidence, REBASING if has_index else "Check that it reads that column.")
    return Finding("drivers", "warning", warning)


def _rows(prepared: Prepared, software: Software) -> Rows:
    """The base scenario several times, and then two real-world ones."""
    state, repeats = prepared.problem.probe.sample[0], 2 if software.deterministic else _BASE_ROWS
    requested = prepared.problem.drivers.requested
    columns = {name: np.array([*[base] * repeats, *state[name][:2]]) for name, base in requested.base.items()}
    count, paths = repeats + 2, 1 if software.deterministic else max(_PATHS, software.min_paths)
    seeds = seeds_at(prepared.problem.seed, "check", np.arange(count))
    return Rows(requested.within_ranges(columns), np.full(count, paths), seeds)


def _seed(base: Floats, software: Software) -> Finding:
    if software.deterministic:
        if np.ptp(base):
            detail = "one scenario got two values, and model.deterministic is true. That noise would bias the SCR"
            return Finding("seed", "warning", detail)
        return Finding("seed", "passed", "one scenario got the same value twice")
    if np.ptp(base):
        return Finding("seed", "passed", "other seeds give other values")
    if software.economy:
        return Finding("seed", "warning", "other simulations gave the same value. Does it read the scenario file?")
    detail = "other seeds gave the same value. Make the software use `seed`, or set model.deterministic = true"
    return Finding("seed", "warning", detail)


def _today(base: Floats, value0: float | None) -> Finding:
    if value0 is None:
        return Finding("value today", "skipped", "the base scenario will be requested")
    mean, noise = float(base.mean()), t95(len(base) - 1) * float(base.std(ddof=1)) / len(base) ** 0.5
    if abs(mean - value0) <= _STANDARD_ERRORS * noise + _ROUNDING * abs(value0):
        detail = f"the base scenario gave {mean:.6g}, to within {noise:.2g}"
        if noise > _WIDEST_NOISE * abs(value0):
            return Finding("value today", "skipped", f"{detail}, which is too noisy to confirm model.value0")
        return Finding("value today", "passed", detail)
    detail = f"the base scenario gave {mean:.6g}, and model.value0 is {value0:.6g}. Are they of one date, in one unit?"
    return Finding("value today", "warning", detail)


def _asked(prepared: Prepared) -> str:
    most = prepared.requested_paths()[1]
    is_known = most == sum(stage.inner_paths for stage in prepared.stages)
    work = f"{most:,} {prepared.problem.valuer.limits.unit}"
    return f"Validation apart, the software will be asked for {'' if is_known else 'at most '}{work}."


def _scenario_sizes(prepared: Prepared, software: Software, source: ScenarioSource) -> Finding:
    require_scenario_room(prepared)
    site, most = Site.of(prepared.job), prepared.requested_paths()[1]
    free = room_in(site.exchange_folder(software) if software.exchange else site.folder)
    each, total = scenarios.file_bytes(source, 1000) / 1000, scenarios.file_bytes(source, most)
    detail = f"{size_text(each)} a simulation, and {size_text(total)} in all. The disk has {size_text(free)} free"
    if software.command:
        return Finding("scenario files", "passed", f"{detail}, and each file is deleted once it is answered")
    if total > free:
        return Finding("scenario files", "warning", f"{detail}. Delete each once it is answered, or make room")
    return Finding("scenario files", "passed", detail)


def _in_another_order(rows: Rows, values: Floats, ask: Ask) -> Finding:
    """A simulation's value must not depend on its place in the files."""
    if isinstance(again := ask(rows.take(np.arange(len(rows))[::-1])), str):
        return Finding("simulations", "failed", again)
    if not differing(values, again[::-1], float(values.std())).any():
        return Finding("simulations", "passed", "the same values when they came in another order")
    detail = (
        "other values when they came in another order. The software must take each row's own simulation from the "
        "scenario file, and any random numbers of its own from `seed`"
    )
    return Finding("simulations", "failed", detail)


def _answer(prepared: Prepared, software: Software, rows: Rows) -> tuple[Floats | str, tuple[str, ...]]:
    """The values, or why there are none; and the funds."""
    names, layout = prepared.problem.drivers.names, AnswerLayout.of(software)
    request = Request(
        run_letters(), 0, 0, names, as_asked(rows, software), layout, has_scenarios=software.economy is not None
    )
    with tempfile.TemporaryDirectory(prefix="scrflow-") as scratch:
        ledger = Ledger(open_files(scratch))
        failure = Program(software, Site.of(prepared.job), request, ledger).answer(retries=0)
        return failure or means_of(rows, software, ledger.values(request)), ledger.breakdown.funds


def try_software(prepared: Prepared, software: Software) -> tuple[list[str], list[Finding]]:
    """Lines for the echo, and what the trial found."""
    lines = [*prepared.problem.valuer.echo(), _asked(prepared)]
    of_files = [_scenario_sizes(prepared, software, software.economy)] if software.economy else []
    if software.command is None:
        return lines, [
            *of_files,
            Finding("request", "skipped", f"a person answers the requests, in {software.exchange}"),
        ]
    require_program(software, prepared.job._folder)
    rows, started = _rows(prepared, software), time.monotonic()
    values, funds = _answer(prepared, software, rows)
    if isinstance(values, str):
        return lines, [*of_files, Finding("request", "failed", values)]
    if funds:
        lines.append(f"Own funds are the sum of {len(funds):,} fund(s): {listed(funds)}. Is any missing?")
    seconds, base, paths = time.monotonic() - started, values[:-2], int(rows.paths.sum())
    work = f"{paths:,} simulations" if software.economy else f"{len(rows)} rows with {paths:,} paths"
    answered = Finding("request", "passed", f"{work} were answered in {seconds:.2g} s")

    def ask(some: Rows) -> Floats | str:
        return _answer(prepared, software, some)[0]

    if software.economy:
        of_files.append(_in_another_order(rows, values, ask))
    today, drivers = _today(base, prepared.problem.value0), _drivers(prepared.problem, software, ask)
    return lines, [answered, *of_files, _seed(base, software), today, drivers]
