"""The stages that follow paths through the years: by the proxies, and by valuations.

Block b of each belongs to replicate b mod REPLICATES, and the replicates are independent. A row holds a `Position` for
each year. Dividends and injections only move cash, so without a rule no row depends on them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.ageing import Ageing, Entries
from scrflow.tasks.contract.model import Model
from scrflow.tasks.orsa.draws import RowDraws
from scrflow.tasks.orsa.policy import Account, Policy, Position
from scrflow.tasks.orsa.valuing import Valuing, YearProxies
from scrflow.tasks.stage import WEIGHT, Block, BlockValues, Stage, StageDesign

REPLICATES = 16
PATH_BLOCK, CHECK_BLOCK, SCENARIO_BLOCK = 1024, 16, 4
"""The rows of a block."""

VALUATIONS = ("first", "second")
"""Each checked state is valued twice, which shows the noise, and the bias that it would cause."""

SOURCES = ("proxy", *VALUATIONS)

CANDIDATES = 64
"""Each checked path is chosen from so many."""


@dataclass(frozen=True)
class PathsDesign(StageDesign):
    """
    Attributes:
        policy: Only if it has a rule, and then with the opening `cash` of each replicate.
        inner: The inner paths of a valuation.
        normals: (year, row of normals), of a named scenario.
    """

    years: int
    proxies: YearProxies
    policy: Policy | None = None
    cash: list[float] = field(default_factory=list)
    inner: int = 0
    normals: list[list[float]] = field(default_factory=list)


def columns(years: range, sources: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{source} {name}@{year}" for source in sources for year in years for name in Position._fields)


def positions(values: Floats, sources: int) -> Floats:
    """(source, year, field of a Position, row), from a stage's values."""
    return np.ascontiguousarray(values[:, 0].T).reshape(sources, -1, len(Position._fields), len(values))


def _as_block(found: Floats, state: Entries | None = None) -> BlockValues:
    return BlockValues(np.ascontiguousarray(found.reshape(-1, found.shape[-1]).T[:, None]), state or {})


def _followed(
    ageing: Ageing, z: Floats, policy: Policy | None, cash: float, figures: Callable[[Entries, int], Floats]
) -> Floats:
    """(source, year, field, path), on normals (year, row of normals, path). `figures` gives (source, field, path)."""
    state, found = ageing.starts(z.shape[2]), []
    account = Account(policy, cash) if policy else None
    for year, normals in enumerate(z, start=1):
        state = ageing.step(state, normals, year - 1)
        found.append(figures(state, year))
        if account:
            state |= account.close(Position(*found[-1].mean(axis=0))).parameters
    return np.stack(found, axis=1)


def _by_proxies(ageing: Ageing, design: PathsDesign, z: Floats) -> Floats:
    cash = float(np.mean(design.cash or 0.0))
    return _followed(
        ageing, z, design.policy, cash, lambda state, year: np.array([design.proxies.position(state, year)])
    )


def _valued(ageing: Ageing, design: PathsDesign, state: Entries, year: int, draws: RowDraws) -> Floats:
    each = (Valuing(ageing, design.proxies, state, year, draws.of(f"{year} {name}")) for name in VALUATIONS)
    return np.array([valuing.valued(design.inner) for valuing in each])


def _by_valuations(ageing: Ageing, design: PathsDesign, z: Floats, block: Block, draws: RowDraws) -> Floats:
    cash = design.cash[block.row % REPLICATES] if design.cash else 0.0
    return _followed(ageing, z, design.policy, cash, lambda state, year: _valued(ageing, design, state, year, draws))


def _draws(stage: Stage, block: Block, seed: int) -> RowDraws:
    rows = stage.scenarios_of(block)
    return RowDraws(seed, stage.stream, np.arange(rows.start, rows.stop))


def compute_today(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """Every row values today's state anew. Today's value has no proxy, so the valuations stand in for that."""
    ageing, design, draws = Ageing(model), PathsDesign.of(stage), _draws(stage, block, seed)
    state, proxies = ageing.starts(len(draws.rows)), design.proxies
    valued, valuing = _valued(ageing, design, state, 0, draws), Valuing(ageing, proxies, state, 0, draws)
    at = Position(*valued.mean(axis=0))
    at = at._replace(scr=valuing.proxy_capital(proxies.shocks.fitting, at.value, is_hedged=False))
    at = at._replace(risk_margin=valuing.proxy_margin()) if proxies.margin else at
    return _as_block(np.concatenate([[at], valued]))


def compute_paths(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    ageing, design = Ageing(model), PathsDesign.of(stage)
    before, replicate = divmod(block.row, REPLICATES)
    draws = RowDraws(seed, stage.stream, np.array([replicate]))
    z = draws.normals(design.years * ageing.dimension, PATH_BLOCK, before * PATH_BLOCK)
    return _as_block(_by_proxies(ageing, design, z.reshape(design.years, ageing.dimension, -1)))


def _falls(found: Floats) -> Floats:
    """(path,): the largest fall of own funds less the SCR from an earlier high, were nothing paid in or out."""
    at = Position(*found.swapaxes(0, 1))
    free = (at.discount * at.cash_flow).cumsum(axis=0) + at.discount * (at.value - at.risk_margin - at.scr)
    highs = np.maximum.accumulate(np.vstack([np.full(free.shape[1], np.median(free[0])), free[:-1]]))
    return np.asarray((highs - free).max(axis=0))


def compute_checks(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """Paths by the proxies, and on the same normals by valuations.

    A breach may be rare, so paths with large falls are chosen more often, and have smaller weights.
    """
    ageing, design, draws = Ageing(model), PathsDesign.of(stage), _draws(stage, block, seed)
    z = draws.normals(design.years * ageing.dimension, CANDIDATES).reshape(design.years, ageing.dimension, -1)
    candidates = _by_proxies(ageing, replace(design, policy=None), z)  # so that all policies check the same paths
    by_rank = 1 / np.arange(1, CANDIDATES + 1)
    chances = (1 / CANDIDATES + by_rank / by_rank.sum()) / 2
    ranks = np.minimum(np.searchsorted(chances.cumsum(), draws.of("choice").uniforms()), CANDIDATES - 1)
    order, rows = np.argsort(-_falls(candidates[0]).reshape(-1, CANDIDATES), kind="stable"), np.arange(len(ranks))
    chosen = rows * CANDIDATES + order[rows, ranks]
    found = _by_proxies(ageing, design, z[:, :, chosen]), _by_valuations(ageing, design, z[:, :, chosen], block, draws)
    return _as_block(np.concatenate(found), {WEIGHT: 1 / (CANDIDATES * chances[ranks])})


def compute_scenario(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """Every row values the same path anew."""
    ageing, design, draws = Ageing(model), PathsDesign.of(stage), _draws(stage, block, seed)
    z = np.array(design.normals)[:, :, None].repeat(len(draws.rows), axis=2)
    return _as_block(np.concatenate([_by_proxies(ageing, design, z), _by_valuations(ageing, design, z, block, draws)]))
