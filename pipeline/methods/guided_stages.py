"""The stages of a guided run, and the design of each generation from what the earlier ones found."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.series import grow, reduce_all
from scrflow.pipeline.planning import Case, plan_stage
from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks.guided import EXTRAS, WEIGHT, mixture_points
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.multilevel.correction import (
    BATCHES,
    GUIDE_REPLICATES,
    GuideTails,
    Measured,
    Telescope,
    row_losses,
    smoothing_width,
)
from scrflow.tasks.multilevel.exceedance import Exceedance, Grid
from scrflow.tasks.multilevel.guide import Aim, Guide, fit_guide
from scrflow.tasks.multilevel.mixture import WIDENED, Mixture, aimed_at
from scrflow.tasks.stage import Stage, Valuations
from scrflow.tasks.statistic import Everything

FEWEST_ROWS, MOST_ROWS = 256, 2**17
FEWEST_PATHS = 2 * BATCHES
_FEWEST_SOBOL_PATHS = 32 * BATCHES
_MOST_REFIT_ROWS = 2**14
_AIM_WIDTHS = 1.7  # of the smoothing and the errors together; the half-width is flat from 1.3 to 2


def fit_stage(case: Case, scenarios: int, paths: int) -> Stage:
    design = {"mixture": asdict(WIDENED)}
    return plan_stage(case, "fit", "inner", scenarios, paths, batches=2, extras=EXTRAS, kind="steered", design=design)


def _guide_stage(case: Case, name: str, stream: str, first: int, count: int, design: dict[str, Any]) -> Stage:
    return plan_stage(
        case,
        name,
        "inner",
        count,
        batches=1,
        path_cost=0,
        kind="guide",
        stream=stream,
        first=first,
        policies=("loss",),
        state=EXTRAS,
        keep_paths=False,
        replicates=GUIDE_REPLICATES if case.sampler == "sobol" else 0,
        design={key: design[key] for key in ("mixture", "guide", "value0")} | {"paths": 0},
    )


@dataclass(frozen=True)
class Generation:
    """One guide, with the scenarios that it values and those that it steers."""

    case: Case
    engine: Engine
    number: int
    design: dict[str, Any]

    def guide_stages(self, scenarios: int) -> list[Stage]:
        name = f"guide{self.number}_at_{self.case.level}"
        return grow(self.engine, name, scenarios, lambda n, a, b: _guide_stage(self.case, n, name, a, b, self.design))

    def correction_stages(self, rows: int) -> list[Stage]:
        name, paths = f"correction{self.number}_at_{self.case.level}", self.design["inner"]
        design = {key: self.design[key] for key in ("mixture", "guide", "value0", "aim", "candidates")}
        options = {"batches": BATCHES, "extras": EXTRAS, "outer_cost": design["candidates"], "kind": "steered"}

        def plan(part: str, first: int, count: int) -> Stage:
            return plan_stage(
                self.case, part, "inner", count, paths, **options, stream=name, first=first, replicates=0, design=design
            )

        return grow(self.engine, name, rows, plan)

    def rows(self, count: int) -> Valuations:
        return reduce_all(self.engine, self.correction_stages(count), Everything())

    def measure(self, scenarios: int, rows: Valuations) -> Measured:
        losses = row_losses(self.case.model, rows, Guide.from_document(self.design["guide"]), self.design["value0"])
        centre = self.design["aim"]["loss"]
        grid = Grid.around(centre, self.design["scale"], float(np.abs(losses - centre).max()))
        tails = reduce_all(self.engine, self.guide_stages(scenarios), GuideTails(grid)) * (GUIDE_REPLICATES / scenarios)
        return Telescope(self.case.level, grid, tails, losses, rows.extras[WEIGHT]).measure()


@dataclass(frozen=True)
class Outlook:
    """What is known of the quantile and the guide when a generation is designed. All but `paths` are losses."""

    var: float
    tail_scale: float
    misfit: float
    noise: float
    paths: int
    """For each scenario, when the noise was measured."""

    def noise_with(self, paths: int, sampler: str) -> float:
        """Sobol sets gain faster than 1 / paths in variance. The guess errs towards more noise both ways."""
        power = 1.0 if sampler != "sobol" else 1.4 if paths > self.paths else 2.2
        return float(self.noise * (self.paths / paths) ** (power / 2))

    def best_paths(self, total: int, sampler: str) -> int:
        """The power of two that minimises the correction's variance and what it leaves of the inner bias."""
        fewest_rows = max(FEWEST_ROWS, 6 * total ** (1 / 3))
        choices = [1 << n for n in range(3, 40) if total / MOST_ROWS <= 1 << n <= total / fewest_rows]
        if sampler == "sobol":  # a smaller set is little better than chance
            choices = [paths for paths in choices if paths >= _FEWEST_SOBOL_PATHS] or choices[-1:]
        scale = max(self.tail_scale, self.misfit / 2, 1e-100)

        def squared_error(paths: int) -> float:
            misfit, noise = self.misfit / scale, self.noise_with(paths, sampler) / scale
            variance = sum(s * s * (1 + 3 * s) for s in (misfit, noise)) + noise**3 * 3
            return float(2 * variance * paths / total + min(1.4 * noise, 1e10) ** 8)

        return min(choices, key=squared_error, default=FEWEST_PATHS)


def _drivers(case: Case, parts: list[Valuations]) -> dict[str, Any]:
    return {name: np.concatenate([part.state[name] for part in parts]) for name in case.probe.drivers}


def _loss(case: Case, rows: Valuations, values: Floats, value0: float) -> Floats:
    return case.model.loss(rows.state, values, value0, rows.scenarios)


def _tempered(rows: Valuations) -> Floats:
    """Keeps the furthest scenarios of a widened design from bending a polynomial at the expense of the rest."""
    return np.asarray(np.minimum(rows.extras[WEIGHT] * 20, 1.0) ** 0.5)


def _design(case: Case, guide: Guide, mixture: Mixture, outlook: Outlook, value0: float, total: int) -> dict[str, Any]:
    paths = outlook.best_paths(total, case.sampler)
    noise = outlook.noise_with(paths, case.sampler)
    smoothing = smoothing_width(outlook.tail_scale, noise, total // paths)
    width = _AIM_WIDTHS * math.sqrt(smoothing**2 + 2 * outlook.misfit**2 + noise**2)
    is_poor = max(2 * outlook.misfit, noise) > outlook.tail_scale
    return {
        "guide": guide.document(),
        "mixture": asdict(mixture) | {"wide_share": 0.5 if is_poor else 0.2},
        "aim": asdict(Aim(outlook.var, width, 0.3 if is_poor else 0.8)),
        "scale": max(outlook.tail_scale, width),
        "value0": value0,
        "inner": paths,
        "candidates": min(max(paths, 16), 64),
    }


def scout_stage(case: Case, design: dict[str, Any]) -> Stage:
    """The first guide's losses on a widened design, with some hundreds in the tail."""
    name, count = f"scout_at_{case.level}", min(max(200 / min(case.level, 1 - case.level), 2**13), 2**21)
    return _guide_stage(case, name, name, 0, 1 << math.ceil(math.log2(count)), design | {"mixture": asdict(WIDENED)})


def _scout(case: Case, engine: Engine, guide: Guide, value0: float) -> tuple[Mixture, float, float]:
    """Where the guide puts the quantile, in the outer normals and in the loss, and its tail scale there."""
    level, stage = case.level, scout_stage(case, {"guide": guide.document(), "value0": value0})
    engine.simulate(stage)
    found = engine.reduce(stage, Everything())
    losses, weights = found.values[:, 0, 0], found.extras[WEIGHT]
    grid = Grid.around(float(np.median(losses)), float(losses.std()), float(np.ptp(losses)))
    curve = Exceedance(grid.nodes, *grid.tails(losses, weights / weights.sum())[:, 0])
    var, scale = curve.root(1 - level), curve.tail_scale(level)
    distances = np.where(weights > 0, np.abs(losses - var), np.inf)
    nearest = np.sort(np.argsort(distances, kind="stable")[: np.clip(np.count_nonzero(distances < scale), 100, 2000)])
    simulation, step = Simulation(case.model, stage, case.seed), 4096
    points = [
        mixture_points(simulation, range(start, start + step))[0][:, nearest[nearest // step == start // step] - start]
        for start in np.unique(nearest // step * step).tolist()
    ]
    return aimed_at(np.hstack(points), weights[nearest], level, 0.2), var, scale


def first_design(
    case: Case, engine: Engine, fit: Valuations, degree: int | None, value0: float, total: int
) -> dict[str, Any]:
    guide = fit_guide(_drivers(case, [fit]), fit.mean(), _tempered(fit), degree)
    mixture, var, scale = _scout(case, engine, guide, value0)
    guided = _loss(case, fit, guide(fit.state), value0)
    first, second = (_loss(case, fit, values, value0) - guided for values in fit.batch_means.T)
    near = Aim(var, 2 * scale, 0).closeness(guided) * _tempered(fit) + 1e-300
    noise = math.sqrt(np.average((first - second) ** 2, weights=near) / 4)
    # Two batches share the guide's error and not their noise. The mean of their product is itself noisy.
    products = first * second * near / near.mean()
    misfit = math.sqrt(max(products.mean() - 2 * products.std() / math.sqrt(len(products)), 0.0))
    return _design(case, guide, mixture, Outlook(var, scale, misfit, noise, int(fit.batch_sizes.sum())), value0, total)


def next_design(
    case: Case, before: dict[str, Any], parts: list[Valuations], outlook: Outlook, degree: int | None, total: int
) -> dict[str, Any]:
    """Refit to all scenarios so far, each weighted by its precision and by how near the quantile it lies."""
    swelling = 1 + 2 * min(outlook.noise / (outlook.tail_scale or 1.0), 2.0) ** 2  # noise widens the measured tail
    outlook = replace(outlook, tail_scale=outlook.tail_scale / swelling)
    old, value0 = Guide.from_document(before["guide"]), before["value0"]
    parts = [part.take(slice(_MOST_REFIT_ROWS)) for part in parts]
    aim, weights = Aim(outlook.var, 3 * max(outlook.tail_scale, outlook.misfit), 0), []
    for part in parts:
        variance = outlook.noise_with(int(part.batch_sizes.sum()), case.sampler) ** 2 + outlook.misfit**2
        nearness = aim.closeness(_loss(case, part, old(part.state), value0)) + 0.02
        tempered = _tempered(part) if part is parts[0] else np.minimum(part.extras[WEIGHT] / (1 - case.level) * 20, 1)
        weights.append(nearness * tempered / (variance / max(outlook.noise, outlook.misfit, 1e-100) ** 2 + 1e-6))
    guide = fit_guide(_drivers(case, parts), np.concatenate([p.mean() for p in parts]), np.concatenate(weights), degree)
    # The refit is expected to remove the share of the misfit that it removes on the last generation's own rows.
    last, values = parts[-1], parts[-1].mean()
    near = Aim(outlook.var, 2 * outlook.tail_scale, 0).closeness(_loss(case, last, values, value0)) + 1e-300
    was, now = (np.average((values - fitted(last.state)) ** 2, weights=near) for fitted in (old, guide))
    noise = np.average(last.batch_means.var(axis=1, ddof=1), weights=near) / BATCHES
    left = math.sqrt(min(max((now - noise) / max(was - noise, 1e-300), 0.04), 1.0))
    return _design(
        case, guide, Mixture(**before["mixture"]), replace(outlook, misfit=left * outlook.misfit), value0, total
    )
