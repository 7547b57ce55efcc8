"""Cuts a simulation into batches and blocks, from the job and the model's size alone.

The batches change a result, and so are final. The runner cuts the blocks again once it has timed the model.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from scrflow.pipeline.schema.capital import CapitalTable
from scrflow.pipeline.schema.what_if import WhatIfTable
from scrflow.storage.store.layout import stored_bytes
from scrflow.tasks.capital.case import Case
from scrflow.tasks.capital.loss import Point
from scrflow.tasks.capital.split import Risks
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.probe import Probe
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.errors import InputError
from scrflow.tasks.items import Line
from scrflow.tasks.sampling.samplers import SAMPLERS
from scrflow.tasks.stage import Effort, Source, Stage
from scrflow.tasks.valuers.valuer import Valuer

BLOCK_LIMIT = 1_000_000
REPLICATES = 16
"""Independent randomisations of Sobol points, from whose spread the intervals come."""

# Work is counted in numbers drawn or returned; a compiled model does about 10^9 a second.
_LEAST_WORK, _MOST_WORK = 2**18, 2**28
_MOST_LOOSE_ENTRIES = 3  # of the drivers, and of the rest of the state; each has a file in every block
_USUAL_BLOCKS = 40
_MOST_BLOCK_VALUES = 2**20
_MOST_BLOCK_SCENARIOS = 2**17
_VALUE_LIMIT = 2**25


@dataclass(frozen=True)
class Reverse:
    """A reverse stress. With no `amount`, its loss is today's value less the `risk_margin`."""

    amount: float | None
    risk_margin: float = 0.0

    @property
    def key(self) -> float | list[float] | None:
        """Tells its samples in a store from those of another amount."""
        return [self.risk_margin] if self.amount is None and self.risk_margin else self.amount


@dataclass(frozen=True)
class Asked:
    """What a job's questions will ask of the loss model. A method needs it early, to plan their valuations.

    Attributes:
        cases: Whose VaR is asked for, but for the `moves`.
        risks: Those that have no parts.
        splits: Whether their contributions are asked for.
    """

    cases: tuple[Case, ...] = ()
    moves: tuple[Point, ...] = ()
    stresses: tuple[Point, ...] = ()
    risks: Risks = field(default_factory=dict)
    splits: bool = False
    reverse: Reverse | None = None

    def __bool__(self) -> bool:
        return bool(self.cases or self.moves or self.stresses or self.reverse)

    @property
    def sets_drivers(self) -> bool:
        """Whether it needs states that no real-world scenario has."""
        return bool(self.moves or self.stresses or any(case.alone or case.start for case in self.cases))


@dataclass(frozen=True)
class Problem:
    """What a method knows of the problem."""

    model: Model
    valuer: Valuer
    probe: Probe
    seed: int
    value0: float | None
    level: float
    keep_paths: bool
    block_paths: int | None
    is_compiled: bool
    sampler: str
    construction: str
    capital: CapitalTable | None = None
    what_if: WhatIfTable | None = None
    asked: Asked = field(default_factory=Asked)
    lines: tuple[Line, ...] = ()
    """Of a Python model's balance sheet. A stage keeps only own funds, unless it is planned `by_line`."""
    own_funds: float | None = None
    """Today's, before any risk margin, if the job states them or its projection has found them."""
    awaits_own_funds: bool = False
    """Whether a projection will find them, before the method starts."""

    @property
    def drivers(self) -> Drivers:
        return Drivers.of(self.model)

    @property
    def early_own_funds(self) -> float | None:
        """As they are stated, or else today's value if that is. None if they are still to be found."""
        if self.awaits_own_funds:
            return None
        return self.value0 if self.own_funds is None else self.own_funds


def _batch_units(units: int, usual: int) -> int:
    """The size of about `usual` batches: equal ones if the count allows."""
    if units <= usual or usual == 1:
        return math.ceil(units / usual) or 1
    counts = [count for count in range(max(2, usual // 2), 3 * usual + 1) if units % count == 0]
    return math.ceil(units / min(counts, key=lambda count: abs(math.log(count / usual)), default=usual))


def even_share(total: int, most: int) -> int:
    """At most `most`, and a divisor of the total if one is near, so that a longer run redoes no block."""
    fewest = math.ceil(total / max(most, 1))
    return next((total // n for n in range(fewest, min(2 * fewest, fewest + 10**5)) if total % n == 0), max(most, 1))


def cut(stage: Stage, block_paths: int, share: Callable[[int, int], int] = even_share) -> Stage:
    """In blocks of at most this many paths, but of at least one batch, and never too large to hold in memory."""
    batch_values = len(stage.policies) * (stage.batch_paths if stage.keep_paths else 1)
    batches = stage.batches if block_paths >= stage.paths else block_paths // stage.batch_paths
    batches = even_share(stage.batches, min(batches, _MOST_BLOCK_VALUES // batch_values))
    rows = min(block_paths // stage.paths, _MOST_BLOCK_VALUES // (batch_values * stage.batches + len(stage.state)))
    return replace(
        stage,
        block_scenarios=share(stage.scenarios, max(min(rows, _MOST_BLOCK_SCENARIOS), 1)),
        block_batches=stage.batches if stage.effort and stage.effort.whole_rows else batches,
    )


def plan_stage(
    problem: Problem,
    name: str,
    source: Source,
    scenarios: int,
    paths: int = 1,
    *,
    batches: int | None = None,
    usual_batches: int = 10,
    extras: dict[str, str] | None = None,
    path_cost: float = 1.0,
    outer_cost: float = 1.0,
    whole_rows: bool = False,
    by_line: bool = False,
    **fields: Any,
) -> Stage:
    """`fields` override the stage's own. The costs and `whole_rows` are as in `Effort`."""
    if by_line and problem.lines:
        fields |= {"lines": problem.lines, "policies": tuple(line.label for line in problem.lines)}
    policies, unit = fields.get("policies") or problem.probe.policies[source], SAMPLERS[problem.sampler].unit
    state = problem.probe.state if source in ("inner", "exact") else {}
    keep_paths = fields.get("keep_paths", problem.keep_paths and source == "inner")
    dimension = 0 if source == "exact" else problem.model.dimension("inner" if source == "inner" else "today")
    path_work = math.ceil(path_cost * (dimension + len(policies)))
    outer_work = math.ceil(4 * outer_cost * (problem.model.dimension("outer") + len(state))) if state else 0

    if batches is None:
        longest = min(_MOST_WORK // max(path_work, 1), _MOST_BLOCK_VALUES // len(policies) if keep_paths else paths)
        usual = max(usual_batches, math.ceil(paths / max(longest, 1)))
        batch_paths = min(paths, unit * _batch_units(paths // unit, usual))
    else:
        batch_paths = min(paths, unit * math.ceil(paths / unit / batches))
    batch_values = len(policies) * (batch_paths if keep_paths else 1)
    if batch_values > _VALUE_LIMIT:
        raise InputError(
            f"output.keep: one batch of paths would hold {batch_values:,} values, and the limit is {_VALUE_LIMIT:,}. "
            'Set it to "batches", or cut a scenario\'s paths into more batches.'
        )

    block_paths = problem.block_paths
    if block_paths is None:
        work = paths * path_work + outer_work
        block_paths = min(max(scenarios * work // _USUAL_BLOCKS, _LEAST_WORK), _MOST_WORK) * paths // work
    stage = Stage(
        name=name,
        source=source,
        stream=name,
        sampler=problem.sampler,
        scenarios=scenarios,
        paths=paths,
        batch_paths=batch_paths,
        keep_paths=keep_paths,
        policies=policies,
        state=state | (extras or {}),
        block_scenarios=1,
        block_batches=1,
        replicates=REPLICATES if problem.sampler == "sobol" else 0,
        set_paths=batch_paths,
        construction=problem.construction,
        effort=Effort(path_cost, outer_cost, whole_rows, is_stated=problem.block_paths is not None),
    )
    stage = replace(stage, **fields)
    numbers = [entry for entry in stage.state if state.get(entry) == "float64"]
    drivers, others = ([e for e in numbers if (e in problem.drivers.names) == wanted] for wanted in (True, False))
    bundled = [entry for part in (drivers, others) if len(part) > _MOST_LOOSE_ENTRIES for entry in part]
    stage = replace(stage, bundled=tuple(bundled))
    shaped = problem.valuer.shaped(stage, batches) if path_cost else None
    return shaped or cut(stage, block_paths)


def size_text(size: float) -> str:
    power = min(int(math.log10(max(size, 1)) // 3), 6)
    return f"{size / 1000**power:,.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB')[power]}"


def too_many_drivers(problem: Problem, count: int, most: int) -> InputError:
    """For a method whose proxy has a term for each driver."""
    remedy = problem.valuer.fewer_drivers
    return InputError(f"The model has {count:,} drivers, and this method's proxy takes at most {most}. {remedy}.")


def require_room(stages: Iterable[tuple[Stage, int]], free_bytes: int | None, location: str, smaller: str) -> None:
    """Each stage comes with the number of its blocks that are already stored. `smaller` is `Method.smaller`'s."""
    needed = 0
    for stage, done in stages:
        needed += stored_bytes(stage) * (stage.block_count - done) // stage.block_count
        if free_bytes is not None and needed > free_bytes:
            remedy = f'set output.keep = "batches", or {smaller}' if stage.keep_paths else smaller
            raise InputError(
                f"The run needs {size_text(needed)} more, and the disk of {location} has {size_text(free_bytes)} "
                f"free. Make room, use a store on another disk, or {remedy}."
            )
        if stage.block_count > BLOCK_LIMIT:
            raise InputError(
                f"The stage `{stage.name}` would have {stage.block_count:,} blocks, and the limit is "
                f"{BLOCK_LIMIT:,}. Raise method.block_paths in a new store, or {smaller}."
            )
