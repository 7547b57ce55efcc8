"""From a question to its samples, and from their values to its figures."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from scrflow.pipeline.methods.correction.questions import BASE, Need, Question, Size, Sizing
from scrflow.pipeline.methods.correction.valuations import SampleStore
from scrflow.pipeline.methods.forecast import short_digest
from scrflow.pipeline.methods.loss_model import LossModel, Start
from scrflow.pipeline.methods.management import stated_value0
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.planning import Problem
from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.capital.case import Case, CaseLoss
from scrflow.tasks.capital.loss import Point, as_state
from scrflow.tasks.capital.measures import Figure, weighted_sum
from scrflow.tasks.capital.split import RiskParts
from scrflow.tasks.capital.unit_paths import is_beside_today
from scrflow.tasks.capital.units import UnitsLoss, today_error
from scrflow.tasks.contract.model import Model
from scrflow.tasks.correction.contributions import Split, corrected_parts
from scrflow.tasks.correction.estimate import CaseSample, Corrected, Refitted, corrected, deviations
from scrflow.tasks.correction.samples import CaseRows, Lines, NamedRows, PickedScenarios, Points, Reach
from scrflow.tasks.correction.world import REPLICATES, World, varying
from scrflow.tasks.errors import InputError, ModelError
from scrflow.tasks.estimate import Estimate, jackknife_half_width
from scrflow.tasks.guided.spread import Spread
from scrflow.tasks.risk.losses import SortedLosses

_TAIL_SCENARIOS = 300  # of a case's real-world scenarios, at least
_SEEN, _PICTURED = 2**12, 2**17


def world_of(problem: Problem, proxy: LossModel) -> World:
    """If the drivers do not give a state, the run's own scenarios are paired with a central one."""
    dtypes = problem.probe.state or dict.fromkeys(proxy.base, "float64")
    world = World(problem.seed, problem.sampler, problem.construction, dict(dtypes), dict(proxy.base), {})
    try:
        centre = world.at(problem.model, as_state(proxy.base))
    except (InputError, ModelError):
        centre = problem.model.outer(np.zeros((problem.model.dimension("outer"), 1)), range(1))
    return replace(world, centre={name: float(entry[0]) for name, entry in centre.items()})


@dataclass(frozen=True)
class ProxyColumn:
    loss: CaseLoss

    def __call__(self, model: Model, state: State, numbers: Integers) -> Floats:
        return np.asarray(self.loss(model, state)[0])


@dataclass(frozen=True)
class Posed:
    """Where a case starts from, as the valuations show it.

    Attributes:
        value: Of the case's start at the horizon. The scenarios' paired changes are added to it.
        value0: Today's value, from which a loss counts.
        past: The loss from a move, which is taken off.
        error: Of the `value`, as far as it moves the case's figures and not those of the run's own.
        alone: The losses from the further points of the question.
    """

    value: float
    value0: float
    past: float
    start: Start
    error: Figure
    alone: Sequence[float] = ()
    caveat: str | None = None


def picture_of(losses: Floats, var: float, level: float) -> tuple[Floats, Floats]:
    """A proxy's losses with their chances, moved so that their quantile is `var`."""
    moved = losses + var - np.quantile(losses, level)
    return SortedLosses.of(np.array([moved, np.ones(len(moved))])).distribution(level)


def mean_with_deviations(by_set: Floats) -> Floats:
    """(1 + refit,), as a corrected figure has them."""
    spread = deviations(terms := np.resize(by_set, REPLICATES) / REPLICATES)
    margin = Spread.of(terms, np.zeros(REPLICATES)).margin  # which allows for skewed payoffs
    return np.asarray(by_set.mean() + np.append(0.0, spread * margin / (float(jackknife_half_width(spread)) or 1.0)))


class Figures:
    """All that is measured is kept, since several questions may rest on it. `sizes` are each question's latest.

    If it `splits_total`, the sample of the unchanged case keeps the lines of a balance sheet, as any points do.
    """

    def __init__(
        self, problem: Problem, engine: Engine, proxy: LossModel, sizing: Sizing, *, splits_total: bool = False
    ) -> None:
        self._splits_total = splits_total
        self.problem, self.proxy, self.sizing, self.world = problem, proxy, sizing, world_of(problem, proxy)
        self.valuations, self._model = SampleStore(problem, engine, self.world), problem.model
        self.sizes: dict[str, Size] = {}
        self._samples: dict[str, tuple[CaseSample, Refitted]] = {}
        self._measured: dict[tuple[str, int], Corrected] = {}
        self._base: dict[tuple[Size, str | None], Floats] = {}

    @cached_property
    def today(self) -> Start:
        """Paired valuations take today's error out of the losses, but not out of own funds."""
        start = self.proxy.start
        funds_error = start.value0_error if self.problem.own_funds is None else 0.0
        own_funds = None if start.own_funds is None else start.own_funds[:1]
        return replace(start, own_funds=own_funds, error=0.0, funds_error=funds_error)

    @cached_property
    def seen(self) -> dict[str, Floats]:
        """Each driver in some real-world scenarios."""
        state = self.world.drawn(self._model, np.arange(min(self.valuations.scenarios(0), _SEEN)))
        return {name: state[name].astype(np.float64) for name in self.world.base}

    def control(self, case: Case) -> CaseLoss:
        """The proxy's loss. Its level does not matter."""
        held, loss = case.held(self.proxy.base), UnitsLoss(only=case.unit) if case.unit else self.proxy.loss
        return CaseLoss(case, loss.holding(held) if held else loss, self.proxy.base, np.zeros(1))

    def proxy_loss(self, point: Point) -> float:
        """At a point, less that at the base."""
        here, base = (self.proxy.loss(self._model, as_state({**self.world.base, **own}))[0, 0] for own in (point, {}))
        return float(here - base)

    def after_moves_by_proxy(self, moves: Sequence[Point]) -> Iterator[tuple[Floats, tuple[Floats, Floats]]]:
        """Each one's VaR, shortfall and loss from the move itself, and a picture of the losses less that VaR."""
        level, count = self.problem.level, self.pool(Case(), self.sizing.of(0))
        rank, near = int(level * count), max(int(min(level, 1 - level) * count / 3), 1)
        columns = self.valuations.columns(None, count, [ProxyColumn(self.control(Case(moved=own))) for own in moves])
        for move, losses in zip(moves, columns, strict=True):
            losses = np.sort(losses) - (past := self.proxy_loss(move))
            figures = [losses[max(rank - near, 0) : rank + near].mean(), losses[rank:].mean(), past]
            yield np.array(figures), picture_of(losses, 0.0, level)

    def pool(self, case: Case, size: Size) -> int:
        """The scenarios to pick from. They are so many that the sample takes only some of their tail."""
        level = case.level or self.problem.level
        return self.valuations.scenarios(max(_TAIL_SCENARIOS, size.scenarios / 4) / min(level, 1 - level))

    def _by_pass(self, needs: Iterable[tuple[Need, int]]) -> Iterable[tuple[int, list[tuple[Need, Case]]]]:
        """Tails with one copula and as many scenarios share their pass over these."""
        passes: dict[tuple[str, int], list[tuple[Need, Case]]] = defaultdict(list)
        for need, count in {(need.name, count): (need, count) for need, count in needs}.values():
            case = need.of.case or Case()
            passes[short_digest(Question(Case(copula=case.copula)).document()), count].append((need, case))
        return ((count, own) for (_, count), own in passes.items())

    def _tails(self, needs: list[Need]) -> Iterable[tuple[Need, CaseRows]]:
        pools = [(need, self.pool(need.of.case, need.size)) for need in needs if need.of.case]
        for count, own in self._by_pass(pools):
            columns: list[ProxyColumn | Reach] = []
            for _, case in own:
                names = varying(case, self.world.base)
                ends = np.quantile([self.seen[name] for name in names], [0.02, 0.5, 0.98], axis=1)
                columns += [ProxyColumn(self.control(case)), Reach(names, ends)]
            found = self.valuations.columns(own[0][1].copula, count, columns)
            for need, case in own:
                picks = PickedScenarios.of(self.problem.seed, case.level or 0.0, next(found), next(found), need.count)
                yield need, CaseRows(case, picks, self.sizing.sets(need.size))

    def start(self, needs: Sequence[Need]) -> None:
        """Plans those that the store lacks, and sets the workers on all."""
        new = list({own.name: own for own in needs if own.is_sample and own.name not in self.valuations}.values())
        tails, planned = {need.name: tail for need, tail in self._tails([n for n in new if n.kind == "tail"])}, []
        for need in new:
            if need.kind == "tail":
                sample = NamedRows(need.name, tail=tails[need.name])
            elif need.kind == "points":
                sample = NamedRows(need.name, points=Points(need.of.points, need.count))
            else:
                name = self.sizing.tail(Case(), need.size).name
                whole = tails[name] if name in tails else self.valuations.sample(name, CaseRows)
                sample = NamedRows(
                    need.name, lines=Lines(whole.picks.fewer(self.problem.seed, need.count), need.of.risks)
                )
            planned.append((need.paths, sample))
        totals = {self.sizing.tail(Case(), need.size).name for need in new if self._splits_total}
        self.valuations.plan(planned, totals | {need.name for need in new if need.kind == "points"})
        self.valuations.start(need.name for need in needs if need.is_sample)
        for need in needs:
            if need.kind == "today":
                self.valuations.start_base(need.count * need.paths)
            elif need.kind == "managed" and need.of.case and need.of.case.managed:
                self.valuations.start_managed(*need.of.case.managed, need.count * need.paths)

    def _losses(self, state: State, values: Floats, value0: float, unit: str | None = None) -> Floats:
        if unit is not None:
            return np.asarray(UnitsLoss(only=unit)(self._model, state)[0] - values)
        return self._model.loss(state, values, value0, range(len(values)))

    def _point_losses(self, point: dict[str, float], values: Floats, value0: float, unit: str | None = None) -> Floats:
        """At one point, for each of some values."""
        state = self.world.at_points(self._model, [point])
        return self._losses({name: entry.repeat(len(values)) for name, entry in state.items()}, values, value0, unit)

    def _by_set(self, need: Need, unit: str | None = None) -> Floats:
        """(set, 1 + point)"""
        points = self.valuations.sample(need.name, Points)
        return points.by_set(self.valuations.values(need.name, unit).mean(axis=0))

    def _base_value(self, unit: str | None = None) -> Floats:
        """(1 + refit,): at the horizon."""
        size, value0 = self.sizes[BASE.key], self.proxy.start.value0
        if (size, unit) not in self._base:
            if (need := self.sizing.base(size)) is None:
                by_set = np.array([value0])
            elif need.kind == "today":
                by_set = value0 + self.valuations.base_less_today(need.count * need.paths).sum(axis=0)
            else:
                by_set = self._by_set(need, unit)[:, 0]
            self._base[size, unit] = mean_with_deviations(by_set)
        return self._base[size, unit]

    def base_loss(self, unit: str | None = None) -> Figure:
        """Today's error is in it, unless the base's value was found beside today's."""
        start, need = self.proxy.start, self.sizing.base(self.sizes[BASE.key])
        found = Figure.of(self._point_losses({}, self._base_value(unit), start.value0, unit))
        if units := self.problem.valuer.units:
            own = [u for u in units if unit in (None, u.name) and u.fitted and not is_beside_today(u.fitted)]
            return found.with_noise(today_error(own))
        return found.with_noise(start.value0_error if need and need.kind == "points" else 0.0)

    def changes(self, question: Question) -> list[Floats]:
        """For each point (1 + refit,): its value less the base's."""
        by_set = self._by_set(self.sizing.points(question.points, self.sizes[question.key]))
        return [mean_with_deviations(own - by_set[:, 0]) for own in by_set.T[1:]]

    def point_losses(self, question: Question) -> list[Floats]:
        """For each point (1 + refit,): its loss less the base's."""
        value, value0 = float(self._base_value()[0]), self.proxy.start.value0
        base = self._point_losses({}, np.array([value]), value0)
        pairs = zip(question.points, self.changes(question), strict=True)
        return [self._point_losses(point, value + change, value0) - base for point, change in pairs]

    def _rise(self, question: Question, change: Floats) -> tuple[Floats, str | None]:
        """(1 + refit,): of today's value under another management parameter, whose `change` at the horizon is known."""
        assert question.case is not None and question.case.managed is not None
        problem, (name, value) = self.problem, question.case.managed
        if need := self.sizing.managed(question.case, self.sizes[question.key]):
            return mean_with_deviations(self.valuations.managed_rise(name, value, need.count * need.paths)), None
        if problem.drivers.can_be_managed:
            return np.array([stated_value0(problem, name, value) - self.today.value0]), None
        return change, None if problem.valuer.software or problem.model.today_is_base else (
            "For another value of a management parameter, today's value was moved as the base scenario's moves at the "
            "horizon, which is an approximation. Give the model a method `managed`."
        )

    def posed(self, question: Question) -> Posed:
        case, start = question.case or Case(), self.today
        value, none = float(self._base_value(case.unit)[0]), Figure.of(np.zeros(1))
        if not case.start:
            return Posed(value, start.value0, 0.0, start, none)
        change = self.changes(question)[0]
        if case.moved:
            past, *alone = self.point_losses(question)
            after = start.after(past)
            return Posed(value + change[0], start.value0, float(past[0]), after, none, [float(own[0]) for own in alone])
        rise, caveat = self._rise(question, change)
        after = start.after(-start.direction * rise)
        # If today's value rises by the change that was valued, the error of that change cancels.
        losses = self._point_losses(case.start, value + change - (rise - rise[0]), after.value0)
        return Posed(value + change[0], after.value0, 0.0, after, Figure.of(losses - losses[0]), caveat=caveat)

    def _sample(self, need: Need, posed: Posed) -> tuple[CaseSample, Refitted]:
        key, _ = self._key(need, posed, 0)
        if key not in self._samples:
            tail = self.valuations.sample(need.name, CaseRows)
            numbers, control = tail.picks.numbers, self.control(tail.case)
            state, unit = self.world.under(self._model, tail.case, numbers), tail.case.unit
            halves = posed.value + tail.changes(self.valuations.values(need.name, unit))
            losses = [self._losses(state, own, posed.value0, unit) for own in (halves.mean(axis=0), *halves)]
            drawn = self.world.drawn(self._model, numbers, tail.case.copula)
            drivers = control.drivers(self._model, drawn)
            sample = CaseSample(
                numbers,
                tail.sets if tail.sets > 1 else REPLICATES * len(numbers),
                {name: drivers[name].astype(np.float64) for name in varying(tail.case, self.world.base)},
                control(self._model, drawn)[0],
                np.array(losses) - posed.past,
                tail.picks.chances,
            )
            self._samples[key] = sample, Refitted.of(control, sample)
        return self._samples[key]

    def _tails_of(self, question: Question) -> list[tuple[Need, Posed]]:
        size = self.sizes[question.key]
        own = [(self.sizing.tail(question.case, size), self.posed(question))] if question.case else []
        return [*own, (self.sizing.tail(question.beside, size), self.posed(BASE))] if question.beside else own

    @staticmethod
    def _key(need: Need, posed: Posed, count: int) -> tuple[str, int]:
        return f"{need.name} {posed.value} {posed.value0}", count

    def measure(self, asked: Iterable[tuple[Question, int]]) -> None:
        """Each question's cases, with the proxy on so many scenarios."""
        tails = [(need, posed, count) for question, count in asked for need, posed in self._tails_of(question)]
        starts = {need.name: posed for need, posed, _ in tails}
        due = [(need, count) for need, posed, count in tails if self._key(need, posed, count) not in self._measured]
        for count, own in self._by_pass(due):
            samples = [self._sample(need, starts[need.name]) for need, _ in own]
            columns = self.valuations.columns(own[0][1].copula, count, [refitted for _, refitted in samples])
            for (need, case), (sample, refitted), controls in zip(own, samples, columns, strict=True):
                found = corrected(case.level or 0.0, sample, refitted, controls)
                is_whole = need.name == self.sizing.tail(Case(), need.size).name
                kept = count if is_whole else _PICTURED * (case.alone is None)
                self._measured[self._key(need, starts[need.name], count)] = replace(
                    found, controls=controls[:kept].copy()
                )

    def cases(self, question: Question, count: int) -> list[Corrected]:
        """Its own, and any that it is beside. They have been measured."""
        return [self._measured[self._key(need, posed, count)] for need, posed in self._tails_of(question)]

    def sample(self, question: Question) -> CaseSample:
        return self._sample(*self._tails_of(question)[0])[0]

    def measures(self, question: Question, count: int) -> list[Figure]:
        """The VaR and the shortfall, less those of any case that it is beside.

        Otherwise a standalone figure is less the loss at the base, and any other has that loss's error.
        """
        assert question.case is not None
        (own, *beside), error, base = (
            self.cases(question, count),
            self.posed(question).error,
            self.base_loss(question.case.unit),
        )
        if beside:
            pairs = ((own.var, beside[0].var), (own.shortfall, beside[0].shortfall))
            return [weighted_sum([*pair, error], [1, -1, 1]) for pair in pairs]
        less = float(question.case.alone is not None)
        weights, noise = [1, self._response(question, base) - less, 1], base.shifted(-base.sampled.value)
        found = (weighted_sum([figure, noise, error], weights) for figure in (own.var, own.shortfall))
        return [figure.shifted(-less * base.sampled.value) for figure in found]

    def _response(self, question: Question, base_loss: Figure) -> float:
        """By how much a case's VaR moves with the loss at the base, if the base's value is off. At a cap it is 0."""
        (need, posed), step = (
            self._tails_of(question)[0],
            float(np.abs(self._base_value() - self._base_value()[0]).sum()),
        )
        if not step or not base_loss.estimate.half_width or self.problem.valuer.units:
            return 1.0
        tail = self.valuations.sample(need.name, CaseRows)
        state = self.world.under(self._model, tail.case, tail.picks.numbers)
        values, ends = posed.value + tail.changes(self.valuations.values(need.name).mean(axis=0)), (-step, step)
        low, high = (
            np.quantile(losses, tail.case.level or 0.0, weights=tail.picks.chances, method="inverted_cdf")
            for losses in (self._losses(state, values + end, posed.value0) for end in ends)
        )
        at_base = np.diff(self._point_losses({}, self._base_value()[0] + np.array(ends), posed.value0))[0]
        return float((high - low) / at_base) if at_base else 1.0

    def parts(self, question: Question, count: int) -> list[Figure]:
        """Each risk's or unit's, of the VaR that the question's own sample gives, less the loss at the base."""
        (whole,), numbers = self.cases(question, count), self.sample(question).numbers
        split = self._by_unit(question) if question.units else self._by_risk(question)
        found, spread = corrected_parts(whole, numbers, split, whole.var.sampled.value - self.base_loss().sampled.value)
        return [Figure(Estimate(part, part, part), own) for part, own in zip(found.tolist(), spread, strict=True)]

    def _by_unit(self, question: Question) -> Split:
        name, units = self.sizing.tail(Case(), self.sizes[question.key]).name, self.problem.valuer.units
        tail = self.valuations.sample(name, CaseRows)
        errors = [-tail.changes(self.valuations.values(name, unit.name).mean(axis=0)) for unit in units]
        by_unit = partial(UnitsLoss().by_unit, self._model, refits=False)
        return Split(
            lambda numbers: by_unit(self.world.drawn(self._model, numbers))[0] - by_unit(as_state(self.world.base))[0],
            len(units) * len(self.world.base),
            tail.picks,
            np.array(errors),
        )

    def _by_risk(self, question: Question) -> Split:
        model, world, loss = self._model, self.world, self.proxy.loss
        name = self.sizing.lines(question.risks, self.sizes[question.key]).name
        lines = self.valuations.sample(name, Lines)
        values, each, errors = self.valuations.values(name).mean(axis=0), 1 + len(lines.risks), []
        for start in range(0, len(values), step := each * max(2**20 // (each * len(world.dtypes)), 1)):
            state, _ = lines.rows(model, world, rows := slice(start, start + step))
            fitted = loss(model, state, state)[0]
            errors.append(self._line_losses(state, values[rows].reshape(-1, each), fitted) - fitted)
        # The valued lines are of thirds, so the proxy's need not be finer.
        of_proxy = RiskParts(loss, world.base, {str(i): own for i, own in enumerate(lines.risks)}, 1, refits=False)
        return Split(
            lambda numbers: of_proxy(model, world.drawn(model, numbers))[0],
            6 * len(lines.risks) * len(world.base),
            lines.picks,
            lines.parts(world.seed, np.concatenate(errors)),
        )

    def _line_losses(self, state: State, values: Floats, fitted: Floats) -> Floats:
        """`values` are (pick, row). A pick's rows share their noise, so the proxy gives their level."""
        value0, each = self.proxy.start.value0, values.shape[1]
        first = {name: entry[::each] for name, entry in state.items()}
        level, step = np.full(len(values), self._base_value()[0]), 1e-3 * (float(np.abs(fitted).max()) or 1.0)
        for _ in range(3):  # Newton's method, for the value at which the first row has the proxy's loss
            here, there = (self._losses(first, level + by, value0) for by in (0.0, step))
            level = level + step * (fitted[::each] - here) / np.where(here == there, np.inf, there - here)
        return self._losses(state, (values - values[:, :1] + level[:, None]).ravel(), value0)
