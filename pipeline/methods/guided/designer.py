"""The fits and designs of a guided run. Each is stored, since a fit can round otherwise on another machine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scrflow.pipeline.methods.guided.allowance import FirstSamples
from scrflow.pipeline.methods.guided.simulations import Simulations
from scrflow.pipeline.methods.today import Reference
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.capital.loss import as_state
from scrflow.tasks.guided.design import Aim, aim_of, emphasis
from scrflow.tasks.guided.fit import fit_proxy
from scrflow.tasks.guided.mixture import WIDENED
from scrflow.tasks.guided.samples import Control, Valued
from scrflow.tasks.stage import WEIGHT, Document, Stage
from scrflow.tasks.statistic import Everything

_SCOUTED_TAIL = 100  # scenarios in the tail of a plain sample as large as that which places a mixture's centres


@dataclass(frozen=True)
class Designer:
    """`held` are valuations from before the run. They take the pilot's place, and every fit uses them."""

    simulations: Simulations
    sizes: FirstSamples
    degree: int | None
    held: Sequence[Valued]

    def aim(
        self, number: int, samples: list[Valued], latest: Valued | None, before: Aim | None, value0: float | None
    ) -> Aim:
        """Of the generation that starts in this round. With no `value0`, the proxy's at the base stands in for it.

        `latest` is what the last generation valued afresh, if there was one.
        """
        problem, engine, stages = self.simulations.problem, self.simulations.engine, self.simulations.stages
        fitted, tail = [*self.held, *samples], min(stages.level, 1 - stages.level)

        def fit() -> Control:
            weights = [emphasis(problem.model, sample, before) for sample in fitted]
            proxy = fit_proxy(
                fitted, weights, problem.drivers.names, self.degree, before.control.proxy if before else None
            )
            return Control(
                proxy, proxy.predict(as_state(problem.drivers.requested.base)).item() if value0 is None else value0
            )

        control = Control.from_document(engine.decide(stages.name("proxy", number), lambda: fit().document()))
        name, count = stages.name("scouts", number), 1 << min(max(math.ceil(math.log2(_SCOUTED_TAIL / tail)), 13), 21)
        mixture = before.mixture.beside(WIDENED, 0.5) if before else WIDENED
        engine.simulate(stage := stages.proxy_losses(name, name, 0, count, control, mixture))

        def design() -> Aim:
            found = engine.reduce(stage, Everything())
            scouted = found.mean(), found.extras[WEIGHT], self.simulations.draws(stage).normals
            return aim_of(problem.model, control, stages.level, scouted, fitted[0], latest or fitted[0])

        return Aim.from_document(engine.decide(stages.name("aim", number), lambda: design().document()))

    def reference(self, aim: Aim) -> Reference:
        """The scenario at the centre of the first proxy's tail, whose noise is most like that of the others."""
        problem, stages = self.simulations.problem, self.simulations.stages

        def choose() -> Document:
            simulation = Simulation(problem.model, stages.pilot(self.sizes), problem.seed)
            state = simulation.outer(aim.centre[:, None].copy(), np.zeros(1, np.int64))
            entries = {name: entry.item() for name, entry in state.items()}
            return Reference(entries, aim.control.proxy.predict(state).item()).document()

        return Reference.from_document(self.simulations.engine.decide(stages.name("reference"), choose))

    def pilots(self) -> list[Stage]:
        """The pilot, if there is one. It is started."""
        stages = [self.simulations.stages.pilot(self.sizes)] if self.sizes.pilot else []
        return self._started(stages)

    def trainings(self) -> list[Stage]:
        """The same for the training sample, once the first proxy has been fitted."""
        simulations, sizes = self.simulations, self.sizes
        if not sizes.training:
            return []
        aim = Aim.from_document(simulations.engine.decided(simulations.stages.name("aim", 0)))
        return self._started(
            [simulations.stages.training(aim, self.reference(aim), sizes.training, sizes.training_paths)]
        )

    def _started(self, stages: list[Stage]) -> list[Stage]:
        for stage in stages:
            self.simulations.engine.simulate(stage)
        return stages

    def first_samples(self) -> list[Valued]:
        return [self.simulations.valued(stage) for stage in [*self.pilots(), *self.trainings()]]
