"""The stages of a guided run, and the plans that they are made from."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scrflow.pipeline.methods.forecast import plan_rows
from scrflow.pipeline.methods.guided.allowance import FIT_SET_SIZE, FirstSamples
from scrflow.pipeline.methods.planning import Problem, plan_stage
from scrflow.pipeline.methods.rounds import Round
from scrflow.pipeline.methods.today import Reference
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.guided.design import Aim, Noise
from scrflow.tasks.guided.estimate import PROXY_REPLICATES
from scrflow.tasks.guided.mixture import WIDENED, Mixture
from scrflow.tasks.guided.plan import SET_SIZE
from scrflow.tasks.guided.samples import Control, SampleDesign
from scrflow.tasks.guided.screening import Picks, Suspicion
from scrflow.tasks.stage import PROXY_LOSS, WEIGHT, Stage
from scrflow.tasks.stored import Stored

SCREENING_SET_SIZE = 64  # so that events, however the mixture favours them, do not move the median of a set
_CANDIDATES, _FEWEST_CANDIDATES = 2**16, 8  # of a focused sample, and for each of its rows
_PICTURED = 2**14  # real-world scenarios, for the picture of the losses


@dataclass(frozen=True)
class Screening(Stored):
    mixture: Mixture
    paths: int
    scenarios: int

    @property
    def inner_paths(self) -> int:
        return self.scenarios * self.paths


@dataclass(frozen=True)
class Generation:
    """A proxy with its design. The rounds of one generation draw further samples alike, and are pooled.

    Attributes:
        number: That of its first round.
        reference: The state that paired sets share. It is the same throughout a run.
        paths: Of a scenario in the tail sample, and `suspect_paths` of a suspect.
        multiple: Of the reference's noise that is taken off. With 0 nothing is paired.
        suspicion: None if there is no screening.
        body_share: Of the tail sample, that searches for events in the screening's place.
    """

    number: int
    aim: Aim
    noise: Noise
    reference: Reference
    paths: int
    suspect_paths: int
    multiple: float
    suspicion: Suspicion | None
    body_share: float


@dataclass(frozen=True, kw_only=True)
class GuidedRound(Round):
    """Its samples are its own. `today` and `reference` are paths, and `hand_offs` a count, of the run so far.

    `forecast` is the half-width that the data from before it gave for its end, or None if it adds too little to test.
    """

    generation: Generation
    sets: int
    screening: Screening | None
    picks: Picks | None
    today: int
    reference: int
    hand_offs: int
    forecast: float | None

    def unconfirmed(self) -> "GuidedRound":
        return replace(self, forecast=None)


def picture_stage(problem: Problem) -> Stage:
    return plan_rows(problem, "picture", "forecast", _PICTURED, drawn=True)


@dataclass(frozen=True)
class Stages:
    problem: Problem

    @property
    def level(self) -> float:
        return self.problem.level

    def name(self, kind: str, number: int | str = "") -> str:
        return f"{kind}{number}_at_{self.level}"

    def _valued(
        self, name: str, design: SampleDesign, scenarios: int, paths: int, batches: int, **fields: Any
    ) -> Stage:
        """The more candidates a focused sample has, the more even are its weights where its mixture is poor."""
        if design.focus:
            design = replace(design, candidates=power_of_two(_CANDIDATES / scenarios, _FEWEST_CANDIDATES, 2**8))
        return plan_stage(
            self.problem,
            name,
            "inner",
            scenarios,
            max(paths, batches),
            batches=batches,
            extras=dict.fromkeys([WEIGHT, PROXY_LOSS] if design.control else [WEIGHT], "float64"),
            outer_cost=design.candidates,
            kind="paired",
            design=design.document(),
            replicates=0,
            **fields,
        )

    def pilot(self, sizes: FirstSamples) -> Stage:
        design = SampleDesign(self.problem.probe.state, WIDENED, name := "pilot", FIT_SET_SIZE)
        return self._valued(name, design, sizes.pilot or 1, sizes.pilot_paths, sizes.pilot_batches)

    def training(self, aim: Aim, reference: Reference, scenarios: int, paths: int) -> Stage:
        name, focus = self.name("training"), aim.focus(aim.scale)
        design = SampleDesign(
            self.problem.probe.state, aim.mixture, name, FIT_SET_SIZE, reference.state, aim.control, focus
        )
        return self._valued(name, design, scenarios, paths, 2)

    def screening(self, number: int, screening: Screening) -> Stage:
        """Its scenarios are many, and are not stored."""
        design = SampleDesign(
            self.problem.probe.state, screening.mixture, name := self.name("screening", number), SCREENING_SET_SIZE
        )
        return self._valued(name, design, screening.scenarios, screening.paths, 1, state={WEIGHT: "float64"})

    def _afresh(
        self, name: str, generation: Generation, design: SampleDesign, sets: int, size: int, paths: int
    ) -> Stage:
        if generation.multiple:
            design = replace(design, set_size=size, reference=generation.reference.state)
        return self._valued(name, design, sets * design.set_size, paths, 2, by_line=True)

    def tail(self, number: int, generation: Generation, sets: int) -> Stage:
        aim, name = generation.aim, self.name("tail", number)
        focus = aim.focus(generation.noise.misfit, generation.body_share)
        mixture = aim.mixture.beside(aim.screening, generation.body_share)
        design = SampleDesign(self.problem.probe.state, mixture, name, control=aim.control, focus=focus)
        return self._afresh(name, generation, design, sets, SET_SIZE, generation.paths)

    def suspects(self, number: int, generation: Generation, screening: Screening, picks: Picks) -> Stage:
        """Each is a set of its own, with the reference."""
        addresses = np.repeat(picks.addresses, 2 if generation.multiple else 1).tolist()
        stream, control = self.name("screening", number), generation.aim.control
        design = SampleDesign(
            self.problem.probe.state, screening.mixture, stream, control=control, picks=tuple(addresses)
        )
        return self._afresh(
            self.name("suspects", number), generation, design, len(picks.addresses), 2, generation.suspect_paths
        )

    def proxy_losses(
        self, name: str, stream: str, first: int, count: int, control: Control | None, mixture: Mixture
    ) -> Stage:
        """They take no inner path."""
        return plan_stage(
            self.problem,
            name,
            "inner",
            count,
            batches=1,
            path_cost=0,
            kind="proxy-losses",
            first=first,
            policies=("loss",),
            state={WEIGHT: "float64"},
            keep_paths=False,
            replicates=PROXY_REPLICATES if self.problem.sampler == "sobol" else 0,
            design=SampleDesign(self.problem.probe.state, mixture, stream, control=control, paths=0).document(),
        )
