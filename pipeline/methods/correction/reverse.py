"""A reverse stress in rounds: scenarios are valued to mend the proxy and correct its chance, and then its points."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from scrflow.pipeline.methods.correction.figures import Figures
from scrflow.pipeline.methods.correction.questions import BASE, Question
from scrflow.pipeline.methods.correction.reverse_sizes import (
    SET_SIZE,
    ReverseRound,
    reverse_weight,
    round_name,
    stored_rounds,
)
from scrflow.pipeline.methods.correction.rounds import Spending, stored_paths
from scrflow.pipeline.methods.loss_model import Cause, Reversed
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.reverse import (
    GO_ON,
    amount_of,
    drivers_at,
    out_of_reach,
    range_warnings,
    surface_of,
)
from scrflow.tasks.arrays import Floats
from scrflow.tasks.correction.reverse.chance import LEAST_CHANCE, Chance, corrected_chance
from scrflow.tasks.correction.reverse.mend import Mended, Valuation, beyond_amount
from scrflow.tasks.correction.reverse.normals import FURTHEST
from scrflow.tasks.correction.reverse.rays import AT_ONCE, Ray
from scrflow.tasks.correction.reverse.sampling import Aimed, OnRays, RayMixture, TailChance
from scrflow.tasks.correction.reverse.search import Crossings, apart, furthest_cause, nearest_points, plain_draws
from scrflow.tasks.correction.samples import NamedRows
from scrflow.tasks.errors import OutOfReach
from scrflow.tasks.estimate import Z95, Estimate, t95

_CHECKING = "Valuations will show whether the reverse stress can be reached."
_MOST_SAMPLES, _MOST_MOVES = 5, 6
_POINTS_SHARE = 0.25  # of the paths
_FIRST_SHARE = 0.125  # of the paths for scenarios, for a sample that only mends the proxy
_LEAST_GROWTH, _MOST_GROWTH = 2, 8
_FIRST_NEAR, _LATER_NEAR = 0.35, 0.7  # shares of a sample that are picked near the proxy's amount
_TRUSTED_LEVEL = 0.995  # out to there, a proxy has seen enough scenarios to know where the losses lie
_MOST_RAYS, _MOST_MISSED = 8, 3
_KEPT_SHARE = 0.2  # of the valued chance, for a ray of one round to be kept in the next
_FEWEST_BEYOND = 8  # valued scenarios in effect; with fewer, the sample may have passed by the likeliest cause
_NOISE = 0.5  # of a valued loss, in tail scales, beyond which more paths for each do better than more scenarios
_WIDEST = 0.5  # half-width of the chance's logarithm that will do, however little of the loss it stands for
_NOTABLE_GAP = 0.05  # of the loss's rise to the amount; points that are valued at once lie about so far apart
_NEARER = 0.2  # deviations
_ROUGH = 10.0  # ratio of the ends of the chance's interval


def reverse_budget(engine: Engine, figures: Figures, questions: Sequence[Question], budget: float) -> float:
    """Its share of the paths that it has together with these questions. Each side keeps what it has spent."""
    weight = reverse_weight(figures.problem)
    left = budget - stored_paths(engine, figures.sizing, questions)
    return max(min(budget * weight / (weight + len(questions)), left), figures.sizing.reverse.stored_paths(engine))


class ReverseRounds:
    """`effort` is its own. `start` plans the first round without waiting for it, and `finish` takes it to its end."""

    def __init__(self, engine: Engine, figures: Figures, effort: Spending) -> None:
        self._engine, self._figures, self._effort, self._problem = engine, figures, effort, figures.problem
        self._sizes = figures.sizing.reverse
        self._rounds, self._surface = stored_rounds(engine, self._problem), surface_of(self._problem, figures.proxy)
        self._amount = amount_of(self._problem, figures.proxy)
        self._proxy = Mended.unfitted(self._surface, self._amount)

    @property
    def paths(self) -> int:
        return sum(own.paths for own in self._rounds)

    @property
    def _is_by_hand(self) -> bool:
        return self._effort.rounds < math.inf

    def _name(self, number: int, kind: str) -> str:
        return f"{kind} of {round_name(self._problem, number)}"

    def _aimed(self) -> dict[str, Aimed]:
        names = (self._name(number, "scenarios") for number, own in enumerate(self._rounds) if own.scenario_paths)
        return {name: self._figures.valuations.sample(name, Aimed) for name in names}

    def _on_rays(self) -> dict[str, OnRays]:
        """Those since the last sample of scenarios. They have the same rays."""
        last = max(number for number, own in enumerate(self._rounds) if own.scenario_paths)
        names = (self._name(n, "points") for n in range(last, len(self._rounds)) if self._rounds[n].point_paths)
        return {name: self._figures.valuations.sample(name, OnRays) for name in names}

    def _add(
        self, aimed: tuple[int, Aimed] | None, points: tuple[int, OnRays] | None, *, is_early: bool = False
    ) -> None:
        """Each comes with the paths of a row."""
        number, samples = len(self._rounds), []
        if aimed:
            samples.append((aimed[0], NamedRows(self._name(number, "scenarios"), aimed=aimed[1])))
        if points:
            samples.append((points[0], NamedRows(self._name(number, "points"), on_rays=points[1])))
        paths = sum(each * len(sample.kind) for each, sample in samples)
        own = ReverseRound(paths, aimed[0] if aimed else 0, points[0] if points else 0, is_early)
        self._figures.valuations.plan(samples)
        self._engine.decide(round_name(self._problem, number), own.document)
        self._rounds.append(own)
        self._engine.tell(f"Reverse stress: round {number + 1}, with {self.paths:,} inner paths so far.")
        self._figures.valuations.start(sample.name for _, sample in samples)

    def _losses(self, z: Floats, changes: Floats) -> Floats:
        """For each row of `changes` (row, scenario) in the value since the base."""
        posed, state, rows = self._figures.posed(BASE), self._surface.normals.state(z), range(z.shape[1])
        return np.array([self._problem.model.loss(state, posed.value + own, posed.value0, rows) for own in changes])

    def _valued(self) -> list[Valuation]:
        found = []
        for name, aimed in self._aimed().items():
            halves = aimed.changes(self._figures.valuations.values(name))
            losses = self._losses(aimed.normals, np.vstack([halves.mean(axis=0), halves]))
            found.append(Valuation(aimed.normals, losses, aimed.chances, np.arange(len(aimed.numbers)) // SET_SIZE))
        return found

    def _mended(self, samples: list[Valuation]) -> Mended:
        directions = np.hstack([aimed.aim.directions for aimed in reversed(self._aimed().values())])
        names = [name for name, own in self._figures.seen.items() if np.ptp(own)]
        return self._proxy.fitted(samples, directions[:, apart(directions)[:_MOST_RAYS]], names)

    @cached_property
    def _base_error(self) -> float:
        return self._figures.base_loss().estimate.half_width

    def _chance(self, samples: list[Valuation]) -> Chance:
        """The last sample measures it, and so each half of that sample has a proxy that was mended without it."""
        (*earlier, last), asked = samples, self._problem.asked.reverse
        fits = [self._mended([*earlier, last.where(np.flatnonzero(last.groups % 2 != half))]) for half in (0, 1)]
        of_amount = self._figures.proxy.start.value0_error if asked and asked.amount is None else 0.0
        aim = list(self._aimed().values())[-1].aim
        return corrected_chance(aim, last, fits, self._amount, math.hypot(self._base_error, of_amount))

    def _search(self, loss: Mended) -> Crossings:
        """Rays that fall short of the amount end at the furthest distance."""
        found = nearest_points(loss, self._surface.normals.dimension, self._amount)
        return found if found.is_reached else found._replace(distances=np.full(len(found.distances), FURTHEST))

    def _trusted_rays(self) -> tuple[Floats, Floats]:
        """Those of a loss that the proxy has been fitted for, drawn out to the amount as if the loss were straight."""
        dimension = self._surface.normals.dimension
        loss = float(np.quantile(self._proxy(plain_draws(dimension)), _TRUSTED_LEVEL))
        at_zero = float(self._proxy(np.zeros((dimension, 1)))[0])
        if not at_zero < loss < self._amount or not (found := nearest_points(self._proxy, dimension, loss)).is_reached:
            return np.empty((dimension, 0)), np.empty(0)
        distances = found.distances[found.causes] * (self._amount - at_zero) / (loss - at_zero)
        return found.directions[:, found.causes], distances.clip(max=FURTHEST)

    def _valued_rays(self, loss: Mended, samples: list[Valuation], known: Floats) -> tuple[Floats, Floats]:
        """Towards valued scenarios beyond the amount that the mended proxy or its `known` points do not account for."""
        z, chances = beyond_amount(samples, self._amount)
        if not len(chances):
            return z, chances
        before = list(self._aimed().values())[-1].aim.directions
        rays, points = (along := before.T @ z).argmax(axis=0), []
        for ray in np.flatnonzero(np.bincount(rays, chances) > _KEPT_SHARE * chances.sum()):
            point = before[:, ray] * np.average(along[ray], weights=chances * (rays == ray))
            points += [point] if np.linalg.norm(known - point[:, None], axis=0).min() > 1 else []
        missed = np.flatnonzero(loss(z) < self._amount - loss.rise / 4)
        found = np.column_stack([*points, z[:, missed[np.argsort(-chances[missed], kind="stable")[:_MOST_MISSED]]]])
        return found / (distances := np.linalg.norm(found, axis=0)), distances

    def _first_points(self, found: Crossings, paths: float, factors: Floats) -> tuple[int, OnRays]:
        distances = found.distances[found.causes, None] * factors
        rays = np.arange(len(distances)).repeat(len(factors))
        points = OnRays(found.directions[:, found.causes], rays, distances.ravel(), self._sizes.ray_sets)
        return self._sizes.of_points(paths, len(rays)), points

    def _sample(self, samples: list[Valuation], paths: float, wanted: float | None, *, is_early: bool = False) -> None:
        """A round of about so many `paths` for scenarios. If it takes a hand-off, it has points too."""
        loss = self._mended(samples) if samples else self._proxy
        found, amount = self._search(loss), self._amount
        if not samples and found.largest < amount:
            self._engine.tell(f"Warning: by the proxy, no scenario loses more than {found.largest:,.6g}. {_CHECKING}")
        rays = apart(found.directions, 0.95)[:_MOST_RAYS]
        known = (found.directions * found.distances)[:, rays]
        further, at = self._valued_rays(loss, samples, known) if samples else self._trusted_rays()
        directions, distances = np.hstack([found.directions[:, rays], further]), np.append(found.distances[rays], at)
        aim = RayMixture.along(self._problem.seed, len(self._rounds), directions, distances).focused(loss, amount)
        count, each = self._sizes.of_scenarios(paths, wanted)
        aimed = Aimed.picked(aim, loss, amount, count, self._sizes.sets(count), _LATER_NEAR if samples else _FIRST_NEAR)
        points = None
        if self._is_by_hand:
            room = min(self._effort.budget - self.paths - each * len(aimed), paths / 2)
            points = self._first_points(found, room, AT_ONCE)
        self._add((each, aimed), points, is_early=is_early)

    def _room(self) -> float:
        """The paths that are left for scenarios."""
        budget = self._effort.budget
        return budget - self.paths - max(_POINTS_SHARE * budget, self._sizes.least_of_points)

    def start(self, *, is_early: bool) -> None:
        if self._rounds:
            self._figures.valuations.start([*self._aimed(), *self._on_rays()])
            return
        effort, first = self._effort, self._figures.sizing.first_paths
        if self._is_by_hand:
            paths = min(self._room(), 2 * effort.usual)
        else:
            paths = max(_FIRST_SHARE * self._room(), min(self._room() / 3, first))
            paths = min(paths, 2 * first) if effort.has_tolerance else paths
        self._sample([], paths, None, is_early=is_early)

    def _next_paths(self, chance: Chance) -> float:
        """Of a further sample of scenarios, or 0. A first sample was aimed by a proxy that nothing had mended."""
        sampled, room = [own for own in self._rounds if own.scenario_paths], self._room()
        last = len(list(self._aimed().values())[-1]) * sampled[-1].scenario_paths
        of_loss = chance.log_error * min(chance.scale, self._amount) / (self._effort.allowed or 1e-100)
        lacking = min(max(of_loss, chance.log_error / _WIDEST), _MOST_GROWTH)
        if chance.beyond < _FEWEST_BEYOND:  # it was badly aimed, which a larger sample does not cure
            lacking = 1.1
        is_enough = lacking <= 1 and (len(sampled) > 1 or self._is_by_hand)
        if is_enough or len(sampled) >= _MOST_SAMPLES or room < last:
            return 0.0
        growth = min(max(1.5 * lacking**2, _LEAST_GROWTH), _LEAST_GROWTH if len(sampled) == 1 else _MOST_GROWTH)
        return room if room < (1 + _LEAST_GROWTH) * growth * last else growth * last

    def _rays(self) -> list[Ray]:
        if not (samples := self._on_rays()):
            return []
        parts = []
        for name, points in samples.items():
            changes = points.changes(self._figures.valuations.values(name))
            mean, count = changes.mean(axis=0), len(changes)
            error = t95(count - 1) * changes.std(axis=0, ddof=1) / math.sqrt(count)
            losses = self._losses(points.normals, np.array([mean, mean - error, mean + error]))
            errors = np.hypot(np.abs(losses[1:] - losses[0]).max(axis=0), self._base_error)
            parts.append([points.rays, points.distances, losses[0], errors])
        found, at_zero = np.hstack(parts), float(self._proxy(np.zeros((self._surface.normals.dimension, 1)))[0])
        return [
            Ray(direction, own[1], own[2], own[3], self._amount, at_zero)
            for ray, direction in enumerate(next(iter(samples.values())).directions.T)
            for own in [found[:, found[0] == ray]]
        ]

    def _moved(self, most_rounds: float) -> list[Ray]:
        """The rays, once their points have the amount or can be moved no more."""
        while len(samples := self._on_rays()) <= _MOST_MOVES and len(self._rounds) < most_rounds:
            wanted = [(ray, at) for ray, own in enumerate(self._rays()) for at in own.next_distances()]
            if not wanted:
                break
            rays, distances = map(np.array, zip(*wanted, strict=True))
            points = replace(next(iter(samples.values())), rays=rays, distances=distances)
            left = (self._effort.budget - self.paths) / min(most_rounds - len(self._rounds), 3)
            each = min(self._rounds[-1].point_paths, self._sizes.of_points(left, len(rays)))
            if self.paths + each * len(points) > self._effort.budget:
                break
            self._add(None, (each, points))
        return self._rays()

    def _refusal(self, samples: list[Valuation]) -> OutOfReach:
        """The one half of the paths picks the worst scenarios and the other values them, so noise adds nothing."""
        losses = np.hstack([own.losses for own in samples])
        tail = TailChance(np.concatenate([own.chances for own in samples]) / len(samples), losses[0])
        first, second = losses[1:, losses[0] <= tail.loss_with(LEAST_CHANCE)]
        largest = float(np.mean([second[first.argmax()], first[second.argmax()]]))
        return OutOfReach(f"{out_of_reach(self._problem, self._amount, largest, 'by valuation')} {GO_ON}")

    def _measured(self, most_rounds: float) -> tuple[list[Valuation], Chance]:
        while True:
            chance = self._chance(samples := self._valued())
            paths = self._next_paths(chance) if len(self._rounds) < most_rounds else 0.0
            is_unlikely = chance.estimate.value < LEAST_CHANCE
            is_unseen = beyond_amount(samples, self._amount)[1].sum() < LEAST_CHANCE
            if (is_unseen and not paths and is_unlikely) or (is_unseen and len(samples) > 1):
                raise self._refusal(samples)
            if not paths:
                return samples, chance
            each = next(own.scenario_paths for own in reversed(self._rounds) if own.scenario_paths)
            scale = max(chance.scale, self._proxy.rise / FURTHEST**2)
            self._sample(samples, paths, each * (chance.noise / (_NOISE * scale)) ** 2)

    def _likelier(self, samples: list[Valuation], nearest: float) -> Cause | None:
        """The likeliest valued scenario that plainly loses more than the amount, if it is plainly nearer than this."""
        found = []
        for sample in samples:
            error = math.hypot(Z95 * float(np.std(sample.losses[1] - sample.losses[2])) / 2, self._base_error)
            for place in np.flatnonzero(sample.losses[1:].min(axis=0) > self._amount + 2 * error):
                z, loss = sample.normals[:, place], float(sample.losses[0, place])
                found.append((float(np.linalg.norm(z)), z, Estimate(loss, loss - error, loss + error)))
        if not found or (best := min(found, key=lambda own: own[0]))[0] > nearest - _NEARER:
            return None
        return Cause(drivers_at(self._surface, self._figures.proxy, best[1]), best[0], best[2])

    def _causes(self, samples: list[Valuation], rays: list[Ray]) -> tuple[list[Cause], list[float]]:
        """With the losses of those that are not where they should be."""
        found = []
        for ray in rays:
            distance, loss, error = (float(own[ray.best]) for own in (ray.distances, ray.losses, ray.errors))
            drivers = drivers_at(self._surface, self._figures.proxy, distance * ray.direction)
            cause = Cause(drivers, distance, Estimate(loss, loss - error, loss + error))
            found.append((cause, ray.crosses, ray.is_settled))
        nearest = min((cause.distance for cause, crosses, _ in found if crosses), default=math.inf)
        if likelier := self._likelier(samples, nearest):
            found.append((likelier, True, False))
        first, *others = sorted(found, key=lambda own: (not own[1], own[0].distance))
        kept = [first, *(own for own in others if own[1] and own[0].distance <= furthest_cause(first[0].distance))]
        return [cause for cause, _, _ in kept], [cause.loss.value for cause, _, is_settled in kept if not is_settled]

    def _warnings(self, found: Chance, missed: list[float], last: Valuation) -> list[str]:
        near = np.flatnonzero(last.losses[0] >= self._amount)
        warnings = range_warnings(self._surface.normals, last.normals[:, near], last.chances[near])
        more = "method.budget" if self._figures.proxy.corrected else "method.outer"
        more += " and method.exchanges" if self._is_by_hand else ""
        if found.beyond < _FEWEST_BEYOND:
            warnings.append(
                "Few valued scenarios lose as much as the reverse stress, since the proxy did not know where they lie. "
                f"Its chance can be far too low, and the interval does not cover that. To go on, raise {more}."
            )
        elif (chance := found.estimate).high > _ROUGH * chance.low:
            warnings.append(
                f"The chance of the reverse stress is rough: it lies between {chance.low:.2g} and {chance.high:.2g}. "
                f"To narrow that, raise {more}."
            )
        if missed := [loss for loss in missed if abs(loss - self._amount) > _NOTABLE_GAP * self._proxy.rise]:
            warnings.append(
                f"A scenario of the reverse stress loses {missed[0]:,.6g} and not {self._amount:,.6g}, since the "
                f"loss jumps there or the proxy misplaced it. No round was left to move it. For one, raise {more}."
            )
        return warnings

    def finish(self, rounds_used: int) -> Reversed:
        """The other questions have ended, after so many rounds. Its first was valued with their first."""
        self.start(is_early=False)
        most_rounds = max(self._effort.rounds - rounds_used + self._rounds[0].is_early, 1)
        samples, chance = self._measured(most_rounds)
        if not self._on_rays():
            found = self._search(self._mended(samples))
            paths = min((self._effort.budget - self.paths) / 5, self._rounds[-1].paths / 2)
            self._add(None, self._first_points(found, paths, np.ones(1)))
        causes, missed = self._causes(samples, self._moved(most_rounds))
        return Reversed(self._amount, chance.estimate, causes, self._warnings(chance, missed, samples[-1]))
