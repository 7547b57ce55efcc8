"""Plans the rounds of a guided run. Each screens first, and shares out the rest by what that shows."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from scrflow.pipeline.methods.guided.designer import Designer
from scrflow.pipeline.methods.guided.simulations import Anchor, Found, Simulations
from scrflow.pipeline.methods.guided.stages import SCREENING_SET_SIZE, Generation, GuidedRound, Screening
from scrflow.tasks.errors import InputError
from scrflow.tasks.estimate import Z95
from scrflow.tasks.guided.design import Aim, Noise, noise_of
from scrflow.tasks.guided.plan import Bounds, Forecast, Shares, best_forecast, forecasts
from scrflow.tasks.guided.samples import Valued
from scrflow.tasks.guided.screening import RankedSuspects, Screen, Suspicion

_VISIBLE = 7.0  # deviations of a screened loss, in the distance from the median loss to the VaR
_CONFIRMING = 12  # times the paths that a screening needs, for a suspect
_FEWEST_SCREENED = 2**10  # fewer would not repay a hand-off
_TODAY_SHARE = 1 / 25  # of a round, at least: today's value is a figure in its own right


class Room(NamedTuple):
    """What a run has spent, and what one more round may: it ends by `budget` paths, or at the `tolerance`.

    `today` and `reference` are the paths that those values have, and `hand_offs` counts those that have been used.
    """

    budget: float
    tolerance: float
    spent: int
    today: int
    reference: int
    hand_offs: int
    fewest: float = 0.0
    """Paths of a new generation, since the forecast of its errors can be too hopeful."""

    def after(self, screening: Screening | None) -> "Room":
        if screening is None:
            return self
        return self._replace(spent=self.spent + screening.inner_paths, hand_offs=self.hand_offs + 1)


@dataclass(frozen=True)
class Planner:
    simulations: Simulations
    designer: Designer
    today_paths: int | None

    @property
    def _simulates_today(self) -> bool:
        return self.simulations.problem.value0 is None

    def _rounded(self, paths: float) -> int:
        """For today's value. A count that the job states is kept, as far as pairs of paths allow."""
        if self._simulates_today and self.today_paths and not self.simulations.problem.valuer.software:
            return int(paths + paths % 2)
        return self.simulations.way.rounded(self.simulations.engine, paths)

    def anchor_bounds(self, room: Room, *, is_paired: bool) -> tuple[float, float]:
        """The fewest and the most paths of today and the reference together. They keep in step."""
        each, count = max(room.today, room.reference), self._simulates_today + is_paired
        asked = self._simulates_today and self.today_paths
        if asked and 0 < count * (asked - each) < 0.9 * (room.budget - room.spent):
            each = asked
        is_fixed = asked or self.simulations.allowance.limits.is_deterministic or not count
        return each * count, each * count if is_fixed else math.inf

    def _forecasts(
        self, aim: Aim, noise: Noise, anchor: Anchor, room: Room, screen_paths: int | None
    ) -> list[Forecast]:
        """Where the values of today and of the reference have no paths yet, they are as noisy as a scenario's."""
        simulations, of_today = self.simulations, self._simulates_today * (Z95 * noise.alone) ** 2
        of_today = anchor.half_width(noise.by_today, 0.0) ** 2 * room.today if anchor.today else of_today
        paired = (of_today + (Z95 * noise.multiple * noise.alone) ** 2) * (1 + self._simulates_today)
        if anchor.reference and room.today in (0, room.reference):
            paired = anchor.half_width(noise.by_today, noise.multiple * noise.by_value) ** 2 * (
                room.today + room.reference
            )
        limits = simulations.allowance.limits
        is_sobol = limits.has_a_row_per_path if limits.gives_only_means else simulations.problem.sampler == "sobol"
        sizes = simulations.allowance.sizes
        return list(
            forecasts(aim, noise, simulations.stages.level, sizes, (of_today, paired), screen_paths, is_sobol=is_sobol)
        )

    def _bounds(self, forecast: Forecast, aim: Aim, room: Room, screened: int) -> Bounds:
        """For a new generation, which has `screened` paths already, or else is free to search as it likes."""
        held, most = self.anchor_bounds(room, is_paired=forecast.is_paired)
        least = Shares(forecast.fewest_paths, held, screened)
        most_shares = Shares(forecast.most_paths, most, screened or math.inf)
        of_today = _TODAY_SHARE * (1 + forecast.is_paired) * self._simulates_today
        own = room.today + room.reference * forecast.is_paired + screened
        return Bounds(
            least, most_shares, room.budget - room.spent + own, room.tolerance * abs(aim.var), of_today, room.fewest
        )

    def _screening(self, number: int, aim: Aim, paths: int, wanted: float) -> Screening | None:
        """It is started."""
        engine, stages = self.simulations.engine, self.simulations.stages
        if not (sets := int(wanted / paths / SCREENING_SET_SIZE)):
            return None
        planned = Screening(aim.screening, paths, sets * SCREENING_SET_SIZE)
        screening = Screening.from_document(engine.decide(stages.name("screening", number), planned.document))
        engine.simulate(stages.screening(number, screening))
        return screening

    def _first_screening(self, number: int, aim: Aim, noise: Noise, anchor: Anchor, room: Room) -> Screening | None:
        """Of a generation. Its paths are the fewest with which a jump from the median to the VaR stands out."""
        allowance = self.simulations.allowance
        wanted = (_VISIBLE * aim.residual / aim.distance) ** 2 / allowance.least
        # Under heavy noise it is better to see many scenarios half as clearly.
        wanted = min(wanted, max(wanted / 4, (room.budget - room.spent) / 12 / _FEWEST_SCREENED / allowance.least))
        paths = allowance.least << round(math.log2(max(wanted, 1)))
        is_possible = allowance.hand_offs - room.hand_offs >= 2 and not allowance.limits.is_deterministic
        if (
            not is_possible
            or self.simulations.stages.level <= 0.5
            or room.budget - room.spent < 3 * _FEWEST_SCREENED * paths
        ):
            return None
        choices = self._forecasts(aim, noise, anchor, room, paths)
        _, shares = best_forecast([(own, self._bounds(own, aim, room, 0)) for own in choices])
        third = min(sum(shares) - bool(self.today_paths) * shares.anchor, room.budget - room.spent) / 3
        # Before the noise is measured, only a tolerance or plain events can call for more than a third.
        is_usual = number == 1 and not room.tolerance and not aim.has_events
        return self._screening(
            number, aim, paths, max(third, 0 if is_usual else shares.search, _FEWEST_SCREENED * paths)
        )

    def _suspects(self, number: int, aim: Aim, screening: Screening, suspicion: Suspicion) -> RankedSuspects:
        stage = self.simulations.stages.screening(number, screening)
        return self.simulations.engine.reduce(
            stage, Screen(stage, self.simulations.problem.seed, aim.control, suspicion)
        )

    def _round(
        self,
        number: int,
        generation: Generation,
        forecast: Forecast,
        bounds: Bounds,
        held: Shares,
        room: Room,
        screening: Screening | None,
    ) -> GuidedRound:
        """The generation has the `held` paths, and `room` counts this round's screening."""
        shares, picks, spent = forecast.shares(bounds), None, room.spent
        if screening and generation.suspicion:
            suspects = self._suspects(number, generation.aim, screening, generation.suspicion)
            each = generation.suspect_paths * (1 + forecast.is_paired)
            picks = suspects.picks(forecast.suspects(shares, (sum(shares) - sum(held)) / each, suspects.count))
            cost = len(picks.addresses) * each
            shares, spent = forecast.shares(bounds._replace(total=bounds.total - cost)), spent + cost
        each, wanted = (
            max(room.today, room.reference),
            shares.anchor / max(self._simulates_today + forecast.is_paired, 1),
        )
        each = max(self._rounded(wanted), each) if wanted > each else each
        today, reference = each * self._simulates_today, each if forecast.is_paired else room.reference
        spent += today + reference - room.today - room.reference
        tail = shares.tail - held.tail + (0 if generation.suspicion else shares.search - held.search)
        sets = max(
            int((min(tail, room.budget - spent) if bounds.allowed else room.budget - spent) / forecast.set_paths), 2
        )
        return GuidedRound(
            spent=spent + sets * forecast.set_paths,
            generation=generation,
            sets=sets,
            screening=screening,
            picks=picks,
            today=today,
            reference=reference,
            hand_offs=room.hand_offs + 1,
            forecast=forecast.half_width(shares),
        )

    def _generation(
        self, number: int, aim: Aim, noise: Noise, anchor: Anchor, room: Room, screening: Screening | None
    ) -> GuidedRound:
        """Its first round. `room` counts the screening."""
        choices = self._forecasts(aim, noise, anchor, room, screening.paths if screening else None)
        screened, suspicion, fewest = screening.inner_paths if screening else 0, None, 0.0
        forecast, shares = best_forecast([(own, self._bounds(own, aim, room, screened)) for own in choices])
        if screening:  # noise must not confirm a false alarm, be it the screening's kind or what pairing leaves
            suspicion = aim.suspicion(screening.paths)
            left = (noise.paired if forecast.is_paired else noise.alone) / suspicion.noise
            fewest = max(_CONFIRMING * (aim.residual / suspicion.noise) ** 2, min(4 * left**2, forecast.paths))
        generation = Generation(
            number=number,
            aim=aim,
            noise=noise,
            reference=self.designer.reference(aim),
            paths=forecast.paths,
            suspect_paths=next(paths for paths in self.simulations.allowance.sizes if paths >= fewest),
            multiple=noise.multiple * forecast.is_paired,
            suspicion=suspicion,
            body_share=0.0 if screening else shares.search / (shares.tail + shares.search),
        )
        held = Shares(0, room.today + room.reference * forecast.is_paired, screened)
        return self._round(
            number, generation, forecast, self._bounds(forecast, aim, room, screened), held, room, screening
        )

    def first(self, budget: float, tolerance: float) -> GuidedRound:
        """The pilot takes a hand-off, the training and screening samples share one, and the correction takes one."""
        simulations, designer = self.simulations, self.designer
        sizes, problem = designer.sizes, simulations.problem
        each = self._rounded(sizes.anchor)
        today, paired = (
            each * self._simulates_today,
            each * (sizes.training > 0 and sizes.training_paths > 1 and 4 * each < budget),
        )
        spent = sizes.pilot * sizes.pilot_paths + sizes.training * sizes.training_paths + today + paired
        if spent > 0.9 * budget:
            raise InputError(
                f"method.budget: the first samples in this store take {spent:,} paths. Raise the budget to at least "
                f"{2 * spent:,}, or use a new store."
            )
        anchor, pilots = Anchor(problem.value0), designer.pilots()
        if pilots:
            anchor = simulations.anchor(today)
        samples = [simulations.valued(stage) for stage in pilots]
        aim = designer.aim(0, samples, None, None, anchor.value0)
        noise = aim.assumed_noise(samples, is_deterministic=simulations.allowance.limits.is_deterministic)
        room, reference = Room(budget, tolerance, spent, today, paired, len(pilots)), designer.reference(aim)
        if not sizes.training:
            return self._generation(1, aim, noise, anchor, room, None)

        hoped = replace(noise, multiple=1.0, alone=aim.residual, paired=aim.residual)
        screening = self._first_screening(1, aim, hoped, Anchor(None), room)
        designer.trainings()
        anchor = simulations.anchor(today, paired, reference)
        samples = designer.first_samples()
        aim = designer.aim(1, samples, None, aim, anchor.value0)
        room = room.after(screening)._replace(hand_offs=len(pilots) + 1)
        return self._generation(1, aim, noise_of(problem.model, aim, samples[-1]), anchor, room, screening)

    def afresh(self, rounds: list[GuidedRound], samples: list[Valued], found: Found, room: Room) -> GuidedRound:
        """A new generation, fitted to all `samples` so far. `found` is what the last one showed."""
        before, number, anchor = rounds[-1].generation, len(rounds) + 1, found.anchor
        aim = self.designer.aim(number, samples, found.sample, before.aim, anchor.value0)
        noise = noise_of(self.simulations.problem.model, aim, found.pooled.samples[0])
        noise = noise if before.multiple else noise.paired_like(before.noise)
        screening = self._first_screening(number, aim, noise, anchor, room)
        return self._generation(number, aim, noise, anchor, room.after(screening), screening)

    def enlargement(
        self, rounds: list[GuidedRound], forecast: Forecast, bounds: Bounds, held: Shares, room: Room
    ) -> GuidedRound:
        """Further samples of the last generation, which has the `held` paths."""
        generation, number, screening = rounds[-1].generation, len(rounds) + 1, None
        if earlier := rounds[generation.number - 1].screening:
            screening = self._screening(
                number, generation.aim, earlier.paths, forecast.shares(bounds).search - held.search
            )
            held = held._replace(search=held.search + (screening.inner_paths if screening else 0))
            bounds = bounds._replace(
                least=bounds.least._replace(search=held.search), most=bounds.most._replace(search=held.search)
            )
        return self._round(number, generation, forecast, bounds, held, room.after(screening), screening)
