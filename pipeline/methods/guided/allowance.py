"""How a guided run shares out the paths of outside software, within the limits on its rows."""

import math
from dataclasses import dataclass, replace

from scrflow.pipeline.methods.today import FEWEST_BASE_ROWS
from scrflow.tasks.errors import InputError
from scrflow.tasks.guided.design import GenerationDesign, Outlook
from scrflow.tasks.guided.outlay import FEWEST_PATHS, FEWEST_ROWS, MOST_ROWS, MOST_SURVEY_SHARE, best_outlay
from scrflow.tasks.guided.rows import BATCHES
from scrflow.tasks.outside.rows import ROW_LIMIT
from scrflow.tasks.valuers.valuer import Limits

_FIT_SHARE, _DETERMINISTIC_FIT_SHARE = 0.22, 0.35  # the fit is also the first search for rare events
_FEWEST_FIT_SCENARIOS, _MOST_FIT_SCENARIOS = 64, 2**13
_FIT_SCENARIOS_PER_DRIVER, _FIT_STEP = 8, 16  # a multiple of the Sobol replicates
_FEWEST_AIMED, _FEWEST_SURVEYED = 96, 16  # with fewer, the intervals no longer hold
_FEWEST_CANDIDATES = 4  # of a screen that is worth its hand-off
_BLIND_SHARE, _DETERMINISTIC_SHARE = 0.2, 0.5  # the survey's least, if it has no screen
# Software has no Sobol sets, so with a quarter's budget its noise sets the interval, and not the guide's error.
_NOTABLE_NOISE = 0.15  # in tail scales, in an aimed row
_NOISY_SHARE = 0.2  # the survey's most then, while no event is known; the fit has looked for events too
_SHARP_WIDTH, _SHARP_SHARE, _SHARP_CANDIDATES = 0.75, 0.88, 64  # of the aim then; a narrower one misses noisy rows
_SHARP_STRETCH = 1.2  # over many seeds, errors under that aim are this much larger than its few hundred rows show


@dataclass(frozen=True)
class Allowance:
    """Deterministic software counts one path for a valuation."""

    limits: Limits
    budget: int

    @property
    def least(self) -> int:
        """Paths in a row. With so many in each, the budget cannot make too many rows."""
        return max(self.limits.least_paths, math.ceil(self.budget / (self.limits.rows or ROW_LIMIT)))

    def _paths_of(self, rows: int, usual: int) -> int:
        return 1 if self.limits.is_deterministic else max(usual, rows * self.least)

    @property
    def fewest_correction(self) -> int:
        return (_FEWEST_AIMED + _FEWEST_SURVEYED) * self._paths_of(BATCHES, FEWEST_PATHS)

    @property
    def fewest_today(self) -> int:
        return self._paths_of(FEWEST_BASE_ROWS, FEWEST_BASE_ROWS)

    def fit(self, paths: int, terms: int) -> list[int]:
        """Its scenarios, and the paths of each, in a run of about these `paths`."""
        each, share = (
            self._paths_of(2, FEWEST_PATHS),
            _DETERMINISTIC_FIT_SHARE if self.limits.is_deterministic else _FIT_SHARE,
        )
        fewest = max(_FEWEST_FIT_SCENARIOS, _FIT_SCENARIOS_PER_DRIVER * terms)
        return [_FIT_STEP * math.ceil(max(min(share * paths / each, _MOST_FIT_SCENARIOS), fewest) / _FIT_STEP), each]

    def require(self, others: int) -> None:
        """A correction must fit beside the `others` paths."""
        limits, needed = self.limits, others + self.fewest_correction
        if limits.is_deterministic and self.budget > (most := limits.rows or ROW_LIMIT):
            raise InputError(f"method.budget: {self.budget:,} valuations are more than the {most:,} rows allowed.")
        if needed <= self.budget:
            return
        if self.least > limits.least_paths:
            raise InputError(
                f"model.max_rows: {limits.rows:,} rows are too few for method guided. Raise it to about "
                f"{math.ceil(1.3 * needed / self.least):,}."
            )
        remedy = ", or value each row in full and set model.deterministic = true" if limits.least_paths > 1 else ""
        raise InputError(
            f"method.budget: {self.budget:,} {limits.unit} are too few for method guided on this software. Raise it to "
            f"about {math.ceil(1.3 * needed):,}{remedy}."
        )

    def design(
        self, outlook: Outlook, total: int, survey: float, *, may_screen: bool, is_noise_known: bool
    ) -> GenerationDesign:
        """For `total` paths, of which the survey gets `survey` if it can."""
        known, is_deterministic = outlook.known, self.limits.is_deterministic
        scaled = FEWEST_PATHS if is_deterministic else 1  # without noise, its rows have the fewest paths
        best = best_outlay(known, total * scaled, survey * scaled, is_interim=False)
        ample = BATCHES * (total // (BATCHES * 2 * FEWEST_ROWS))
        inner = self._paths_of(BATCHES, best.inner if is_noise_known else max(best.inner, ample))
        paths = max(best.screen.paths, self.least)
        candidates = best.screen.candidates * best.screen.paths // paths
        if may_screen and is_noise_known and not is_deterministic and candidates >= _FEWEST_CANDIDATES:
            noise = (
                best.screen.noise
                if paths == best.screen.paths
                else known.trial.screen(paths, known.tail_scale / 3)[0].noise
            )
            screen, share = replace(best.screen, noise=noise, paths=paths, candidates=candidates), best.survey_share
        else:
            least = _DETERMINISTIC_SHARE if is_deterministic else _BLIND_SHARE
            screen = replace(best.screen, paths=0, candidates=1)
            if known.event_chance:
                least = max(least, best.survey_share)
            share = min(max(least, survey / total), MOST_SURVEY_SHARE)
        is_noise_bound = not known.event_chance and known.noise_with(inner) > _NOTABLE_NOISE * known.tail_scale
        share = min(share, max(_NOISY_SHARE, survey / total)) if is_noise_bound else share
        design = outlook.laid_out(replace(best, inner=inner, screen=screen, survey_share=share), total)
        return _sharpened(design) if is_noise_bound and 2 * known.misfit < known.tail_scale else design


def _sharpened(design: GenerationDesign) -> GenerationDesign:
    """Noise in the fit mostly shifts the guide as a whole near the quantile, which leaves the same scenarios there."""
    aim = design.steering.aim
    aim = replace(aim, width=_SHARP_WIDTH * aim.width, share=max(aim.share, _SHARP_SHARE), candidates=_SHARP_CANDIDATES)
    return replace(design, steering=replace(design.steering, aim=aim))


def stretch(design: GenerationDesign) -> float:
    """By which the intervals of a generation are widened."""
    return _SHARP_STRETCH if design.steering.aim.candidates == _SHARP_CANDIDATES else 1.0


def row_counts(design: GenerationDesign, total: int, survey: float, held: tuple[int, int] = (0, 0)) -> tuple[int, int]:
    """The aimed rows and the survey rows that `total` paths pay for, never fewer than are `held`."""
    room = total - max(held[0], min(FEWEST_ROWS, total // design.inner - _FEWEST_SURVEYED)) * design.inner
    least = min(_FEWEST_SURVEYED, room // design.survey_paths)
    surveyed = max(min(int(min(survey, room)) // design.survey_paths, MOST_ROWS), held[1], least, 2)
    return max(min((total - surveyed * design.survey_paths) // design.inner, MOST_ROWS), held[0]), surveyed


def predicted_errors(outlook: Outlook, design: GenerationDesign, total: int, tail: float) -> tuple[float, float]:
    """Roughly: the half-width, and how far an event that the survey could miss would raise the VaR."""
    known, looked_at = outlook.known, design.survey_share * total * outlook.sight(design)
    half_width = 2 * stretch(design) * known.tail_scale * math.sqrt(design.squared_error)
    return half_width, known.tail_scale * 3 / (looked_at * tail)
