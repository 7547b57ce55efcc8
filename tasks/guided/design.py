"""The design of one generation of a guided run: its guide, its aim, its survey, and their paths."""

import math
from dataclasses import dataclass, replace

import numpy as np

from scrflow.tasks.guided.blocks import GuideDesign, Steering
from scrflow.tasks.guided.correction import smoothing_width
from scrflow.tasks.guided.evidence import EarlierEvents, Events
from scrflow.tasks.guided.mixture import Centre, Mixture, shared_out
from scrflow.tasks.guided.outlay import Outlay, Prospects, best_outlay
from scrflow.tasks.guided.picking import Aim
from scrflow.tasks.guided.rows import Places
from scrflow.tasks.stored import Stored

_AIM_WIDTHS = 1.9  # of the smoothing and the errors together; the half-width is flat from 1.3 to 2
_PLAIN_SHARE = 0.15  # of the aimed mixture; it bounds every weight, wherever the centres lie
_WIDE_SHARE, _POOR_WIDE_SHARE = 0.2, 0.4  # of that mixture, kept far out; a poor guide is trusted less
_AIM_SHARE, _POOR_AIM_SHARE = 0.85, 0.5  # of the aimed rows, picked by the guide
_CANDIDATES = 16  # of an aimed row; of these the mixture puts two or three near the quantile


@dataclass(frozen=True)
class GenerationDesign(Stored):
    steering: Steering
    evidence: EarlierEvents
    scale: float
    """Of the grid of thresholds."""
    inner: int
    survey_share: float
    squared_error: float
    """As predicted, in tail scales."""
    median: float
    jump: float
    """The survey looks for events that add this much to that loss."""

    @property
    def of_guide_stage(self) -> GuideDesign:
        return GuideDesign(self.steering.aimed, self.steering.guide, self.steering.value0)

    @property
    def widest_scale(self) -> float:
        """Even a tail as heavy as Student's, with three degrees of freedom, has no larger scale."""
        return self.jump / 4

    @property
    def survey_paths(self) -> int:
        """Of one row, with those of its candidates."""
        return self.inner + self.steering.screen.candidates * self.steering.screen.paths


@dataclass(frozen=True)
class Outlook:
    """All of a generation's design that does not depend on its size."""

    of: GuideDesign
    known: Prospects
    doubt: float
    """The error in where the quantile is thought to lie."""
    centres: list[Centre]
    survey: Mixture
    events: Events

    def design(self, total: int, least_survey: float = 0.0, *, is_interim: bool = False) -> GenerationDesign:
        """For `total` paths, of which the survey gets `least_survey` if it can."""
        outlay = best_outlay(self.known, total, least_survey, is_interim=is_interim)
        return self.laid_out(replace(outlay, screen=replace(outlay.screen, is_common=True)), total)

    def sight(self, design: GenerationDesign) -> float:
        """As predicted: the plain scenarios that one path of its survey looks at."""
        screen, of_row = design.steering.screen, 1.0
        if screen.paths:
            rivals = np.array([screen.candidates * self.known.screen(screen.paths)[1]])
            of_row = screen.looked_at(design.median, design.jump, rivals)
        return of_row * design.steering.survey.plain_share / design.survey_paths

    def laid_out(self, outlay: Outlay, total: int) -> GenerationDesign:
        known, events, trial, scale = self.known, self.events, self.known.trial, self.known.tail_scale
        noise = known.noise_with(outlay.inner)
        smoothing = smoothing_width(scale, noise, int(total * (1 - outlay.survey_share)) // outlay.inner + 1)
        width = _AIM_WIDTHS * math.hypot(smoothing, math.sqrt(2) * known.misfit, math.sqrt(2) * noise, self.doubt)
        is_poor = max(2 * known.misfit, noise) > scale
        aim = Aim(trial.var, width, _POOR_AIM_SHARE if is_poor else _AIM_SHARE, _CANDIDATES)
        wide_share = _POOR_WIDE_SHARE if is_poor else _WIDE_SHARE
        aimed = Mixture(wide_share, shared_out(self.centres, 1 - _PLAIN_SHARE - wide_share))
        weights = (mixture.weights(events.normals) for mixture in (aimed, self.survey))
        places = Places(events.guided, events.losses, np.zeros(len(events.chances), bool), *weights)
        return GenerationDesign(
            steering=Steering(self.of.guide, self.of.value0, aim, aimed, outlay.screen, self.survey),
            evidence=EarlierEvents(places, events.chances, events.on_edge),
            scale=max(scale, width),
            inner=outlay.inner,
            survey_share=outlay.survey_share,
            squared_error=outlay.squared_error,
            median=trial.median,
            jump=trial.jump,
        )
