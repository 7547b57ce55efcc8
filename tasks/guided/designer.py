"""What the fit and the earlier generations of a guided run tell the next: a guide, its errors, and events."""

import math
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, joined_states
from scrflow.tasks.contract.model import Model
from scrflow.tasks.guided.blocks import GuideDesign, Steering
from scrflow.tasks.guided.correction import Measured
from scrflow.tasks.guided.curves import local_scale
from scrflow.tasks.guided.design import Outlook
from scrflow.tasks.guided.evidence import Events, Valued
from scrflow.tasks.guided.explaining import GuideLoss
from scrflow.tasks.guided.fitting import fit_guide
from scrflow.tasks.guided.guide import Guide
from scrflow.tasks.guided.mixture import Mixture, centres_of, shared_out
from scrflow.tasks.guided.outlay import Prospects, Trial
from scrflow.tasks.guided.picking import Aim, Flags
from scrflow.tasks.guided.polynomial import effective_count
from scrflow.tasks.guided.residuals import stand_out, usual_size
from scrflow.tasks.guided.rows import losses_of
from scrflow.tasks.guided.scouts import LEAST_EVENT_CHANCE, Scouts
from scrflow.tasks.stage import WEIGHT, Valuations

_MOST_REFIT_ROWS = 2**14  # from each stage; more would cost more than they improve the guide
_SURVEY_WIDE_SHARE, _SURVEY_CENTRE_SHARE = 0.08, 0.35  # the rest of the survey looks everywhere alike
_SURVEY_STEP_SHARE = 0.15  # in its place, if the guide explains the events and only its cuts are in doubt
_FEWEST_EVENTS = 3  # that the guide cannot explain, from which their centre is worth its share
_TAIL_NOISE = 0.7  # times the noise anywhere: the least that is expected near the quantile
_PLAINLY = 2.5  # standard errors, by which a misfit must show through the noise
_LEAST_SHIFT = 1.0  # a centre that is nearer the origin finds no more than the real world does
_FULL_WEIGHT = 1 / 20  # in a fit, scenarios whose importance weight is smaller count for less
_FAR_WEIGHTS = (
    0.02,
    0.1,
    0.5,
    4.0,
)  # what a far scenario keeps in a refit: the least that leaves enough rows in effect
_EVENT_SCALES = 3  # tail scales: a residual this large is an event, which only a step may explain
_REFIT_ROWS_PER_TERM = 50
_USUAL_REACH = 5  # times the usual residual: beyond it in both halves is an event, and in one an accident
_OVERFIT = 4  # twice the terms per scenario, and twice again since the terms were chosen and the weights uneven
_TAIL_MISFIT = 1.5  # times the usual misfit, allowed for until rows have measured it: too narrow an aim costs far more
_FEWEST_NEAR = 100  # scenarios that the errors near the quantile rest on, in effect
_CROWDED = 10  # times the tail's chance, near the quantile: a sound guide puts three to five there
_JUMP = 1.5  # times the distance from the median to the quantile: an event that takes most scenarios into the tail


def _overfit(guide: Guide, scenarios: int) -> float:
    """The share of the residuals' variance that the guide took up: it lacks in them, and is an error elsewhere."""
    return min(_OVERFIT * len(guide.coefficients) / scenarios, 1.0)


def _shared_variance(halves: Floats, weights: Floats) -> float:
    """Two halves share the guide's error and not their noise: their mean product, less what chance can add."""
    products = halves[0] * halves[1] * weights / weights.mean()
    return max(float(products.mean() - _PLAINLY * products.std() / math.sqrt(len(products))), 0.0)


def _halves(rows: Valuations) -> Floats:
    half = len(rows.batch_sizes) // 2
    return np.array([rows.mean(slice(half)), rows.mean(slice(half, None))])


def _tempered(rows: Valuations, usual: float) -> Floats:
    """Keeps the furthest scenarios from bending a polynomial at the expense of the rest."""
    return np.asarray(np.minimum(rows.extras[WEIGHT] / (usual * _FULL_WEIGHT), 1.0) ** 0.5)


@dataclass(frozen=True)
class Designer:
    """What stays the same through all generations. The first of any `parts` is the fit."""

    model: Model
    drivers: tuple[str, ...]
    level: float
    sampler: str
    degree: int | None

    @property
    def _tail(self) -> float:
        return min(self.level, 1 - self.level)

    def _guide(self, parts: list[Valuations], weights: Floats, known: Flags | bool = False) -> Guide:
        state = joined_states([rows.state for rows in parts], parts[0].state)
        halves = np.hstack([_halves(rows) for rows in parts])
        return fit_guide(state, self.drivers, halves, weights + 1e-12 * weights.max(), self.degree, known)

    def first_guide(self, fit: Valued) -> Guide:
        return self._guide([fit.valuations], _tempered(fit.valuations, 1))

    def _weighed(
        self, before: Steering, parts: list[Valued], measured: Measured
    ) -> tuple[list[Valuations], Floats, Floats]:
        """All scenarios so far, with each one's precision and how near the quantile it lies.

        A survey row was picked for its residual, and so counts for no more than a scenario of the fit.
        """
        aim = Aim(measured.var.value, 3 * max(measured.tail_scale, measured.misfit))
        unit = max(measured.noise, measured.misfit, 1e-100)
        used, weights, nearness, precisions = [], [], [], []
        for part in parts:
            kept = np.arange(0, len(part.chances), math.ceil(len(part.chances) / _MOST_REFIT_ROWS))
            used.append(rows := part.valuations.take(kept))
            guided, first, second = losses_of(
                self.model, rows, [before.guide(rows.state), *_halves(rows)], before.value0
            )
            nearness.append(aim.closeness(guided))
            noise = usual_size(first - second, nearness[-1] + _FAR_WEIGHTS[0]) / 2
            precisions.append(1 / ((noise / unit) ** 2 + (measured.misfit / unit) ** 2 / 4 + 1e-6))
            as_aimed, as_fit = precisions[-1] * _tempered(rows, self._tail), precisions[0] * _tempered(rows, 1)
            weights.append(np.where(kept < part.aimed, as_aimed, as_fit))
        return used, np.concatenate(weights), np.concatenate(nearness)

    def guide_loss(self, before: Steering, parts: list[Valued], measured: Measured, value0: float) -> GuideLoss:
        used, weights, _ = self._weighed(before, parts, measured)
        drivers = joined_states([rows.state for rows in used], self.drivers)
        halves = np.hstack([_halves(rows) for rows in used])
        return GuideLoss.fit(drivers, halves, weights + 1e-12 * weights.max(), self.degree, value0)

    def next_guide(self, before: Steering, parts: list[Valued], measured: Measured) -> Guide:
        """Fitted to all scenarios so far, and most closely near the quantile."""
        used, plain, near = self._weighed(before, parts, measured)
        for far_weight in _FAR_WEIGHTS:
            chosen = plain * (near + far_weight)
            if effective_count(chosen) >= _REFIT_ROWS_PER_TERM * len(before.guide.coefficients):
                break
        known = []
        for rows in used:
            losses = losses_of(self.model, rows, [before.guide(rows.state), *_halves(rows)], before.value0)
            is_large = np.abs(losses[1:].mean(axis=0) - losses[0]) > _EVENT_SCALES * measured.tail_scale
            known.append(is_large & stand_out(losses[1:], losses[0], leniency=1.0))
        return self._guide(used, chosen, np.concatenate(known))

    def _losses(self, part: Valued, guide: Guide, value0: float) -> Floats:
        """The guide's, then those from all paths and from each half."""
        rows = part.valuations
        return losses_of(self.model, rows, [guide.unaided(rows.state), rows.mean(), *_halves(rows)], value0)

    def _trial(self, fit: Valued, losses: Floats, guide: Guide, scouts: Scouts, var: float) -> Trial:
        (guided, whole, first, second), chances = losses, fit.chances + 1e-300
        residual = usual_size(whole - guided, chances) or 1e-100
        halves = np.clip((losses[2:] - guided) / residual, -_USUAL_REACH, _USUAL_REACH)
        shared = _shared_variance(halves * (np.abs(halves).min(axis=0) < _USUAL_REACH), chances)
        misfit = residual * math.sqrt(shared + _overfit(guide, len(chances)))
        median, spread = scouts.middle()
        # A gap between the halves has the tails of their noise. The half that is further from the guide gives its sign.
        errors = np.abs(first - second) * np.sign(whole - guided) / math.sqrt(2)
        jump = _JUMP * max(var - median, 2 * math.hypot(spread, misfit), 1e-6 * abs(median), 1e-90)
        paths = int(fit.valuations.batch_sizes[0])
        return Trial(guided, errors, chances, paths, misfit, var, median, jump, self.sampler)

    def _errors(self, part: Valued, losses: Floats, events: Integers, aim: Aim) -> tuple[float, float]:
        """The deviations of the guide's error, events apart, and of the noise, where `aim` points."""
        unit = float(np.abs(losses[1:] - losses[0]).max()) or 1.0
        halves = (losses[2:] - losses[0]) / unit
        near = aim.nearness(losses[0]) * np.minimum(part.chances, self._tail / _FEWEST_NEAR) + 1e-300
        near[events] = 1e-300
        noise = math.sqrt(np.average((halves[0] - halves[1]) ** 2, weights=near) / 4)
        return unit * math.sqrt(_shared_variance(halves, near)), unit * noise

    def outlook(self, of: GuideDesign, scouts: Scouts, parts: list[Valued], last: Measured | None) -> Outlook:
        """`last` is what the generation before found, if there was one."""
        guide, level, tail = of.guide, self.level, self._tail
        losses, curve = [self._losses(part, guide, of.value0) for part in parts], scouts.curve()
        var, scale, doubt = last.var.value if last else curve.root(1 - level), local_scale(curve, level), 0.0
        events = Events.of(parts, guide, losses, var, scale)
        if last is None and len(events.chances):
            curve = scouts.curve(events)
            var, scale = curve.root(1 - level), local_scale(curve, level)
            doubt = scale * min(math.sqrt((events.chances**2).sum()) / tail, 1.0)
        trial = self._trial(parts[0], losses[0], guide, scouts, var)
        misfit, noise = self._errors(parts[-1], losses[-1], events.rows[-1], Aim(var, 2 * scale))
        if last:
            swelling = 1 + 2 * min(last.noise / (last.tail_scale or 1.0), 2.0) ** 2  # noise widens the measured tail
            scale = max(scale, local_scale(last.curve, level) / swelling)
            misfit = math.hypot(misfit, math.sqrt(_overfit(guide, len(parts[-1].chances))) * math.hypot(misfit, noise))
            # A guide that was refitted near the quantile may put the bulk there too, which only the fit shows.
            aim = Aim(var, 2 * scale)
            if aim.nearness(losses[0][0]) @ parts[0].chances > _CROWDED * tail:
                misfit = max(misfit, self._errors(parts[0], losses[0], events.rows[0], aim)[0])
        else:
            # Few of the fit's paths lie near the quantile, so a rare payoff may have come only elsewhere.
            anywhere = math.sqrt(np.average(((losses[0][2] - losses[0][3]) / 2) ** 2, weights=parts[0].chances))
            noise = max(noise, _TAIL_NOISE * anywhere)
            misfit, doubt = max(misfit, trial.misfit), math.hypot(doubt, _TAIL_MISFIT * trial.misfit)

        near, of_steps = scouts.centres(var, scale, level)
        rising = (events.losses > events.guided) & ~events.on_edge
        rising &= events.chances[rising].sum() > LEAST_EVENT_CHANCE * tail
        found = [*of_steps, *centres_of(events.normals[:, rising], events.chances[rising], level)]
        found = [centre for centre in found if math.hypot(*centre.normals) > _LEAST_SHIFT]
        survey = Mixture(
            _SURVEY_WIDE_SHARE,
            shared_out(found, _SURVEY_CENTRE_SHARE if rising.sum() >= _FEWEST_EVENTS else _SURVEY_STEP_SHARE),
        )
        crossing = events.chances * ((events.losses > var) != (events.guided > var)) / tail
        if np.count_nonzero(crossing) == 1:  # one alone may be noise, and must not draw the paths to itself
            crossing[:] = 0.0
        variance = float(crossing @ survey.weights(events.normals)) / tail
        paths = int(parts[-1].valuations.batch_sizes.sum())
        known = Prospects(scale, misfit, noise, paths, trial, float(crossing.sum()), variance, parts[-1].screen_met)
        return Outlook(of, known, doubt, [*near, *of_steps], survey, events)
