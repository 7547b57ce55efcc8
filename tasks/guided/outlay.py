"""How many paths and candidates a generation's rows get, from what is known of the errors."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.guided.picking import Screen
from scrflow.tasks.guided.residuals import usual_size
from scrflow.tasks.guided.rows import BATCHES

FEWEST_ROWS = 128  # of each kind; fewer cannot measure their own variance
MOST_ROWS = 2**16  # of each kind; the coordinator holds them all
FEWEST_PATHS = 2 * BATCHES  # an antithetic pair in each batch
MOST_SURVEY_SHARE = 0.8
_FEWEST_SOBOL_PATHS = 16 * BATCHES  # a smaller set is little better than chance
_SOBOL_GAIN, _SOBOL_LOSS = 1.4, 2.2  # powers by which variance follows more and fewer paths; both err towards noise
_SMALL_SOBOL_GAIN = 1.25  # the same, among the few paths of a screen
_FEWER_PATHS_ALARMS = 0.5  # a mean of fewer paths than the trial's has heavier tails; powers of 0.2 to 1 were measured
_LEAST_ALARM_SHARE = 0.05  # a small survey may have met no alarm by luck
_SCREEN_PATHS = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024)
_CANDIDATES = (4, 8, 16, 32, 48, 64, 96, 128, 256, 512, 1024)
_MOST_SCREENING = 4  # times a survey row's own paths, unless the rows are plenty; a slow model then still spreads well
_PLENTY_OF_ROWS = 256
_SURVEY_SHARE, _SURVEY_TOTAL = 0.55, 170_000  # the least share up to this many paths; beyond, it grows as their root
_BLIND_SIGHT, _BLIND_SHARE = 600, 1 / 3  # a survey that is worth fewer plain scenarios keeps this much of that share
_INTERIM_SHARE = 0.3  # and so does that of a generation whose use is to improve the guide
_EVENT_SCREEN_SHARE = 0.75  # of the pick, once events are known: those that slip the screen must not weigh too much
_TRIAL_SCENARIOS = 4096  # of the fit, on which screens are tried


@dataclass(frozen=True)
class Trial:
    """The fitting scenarios, as a sample of what a screen will see. All but `chances` and `paths` are losses."""

    guided: Floats
    errors: Floats
    """The noise in the mean of `paths`, whose tails are the model's own."""
    chances: Floats
    paths: int
    misfit: float
    var: float
    median: float
    jump: float
    """The size of the event that the survey looks for."""
    sampler: str

    @cached_property
    def _usual(self) -> float:
        return usual_size(self.errors, self.chances)

    def screen(self, paths: int, least_noise: float) -> tuple[Screen, float]:
        """One with these paths, and the mean priority of a candidate."""
        factor = (self.paths / paths) ** ((_SMALL_SOBOL_GAIN if self.sampler == "sobol" else 1.0) / 2)
        noise = math.hypot(factor * self._usual, self.misfit, least_noise)
        screen, some = Screen(self.var, noise, self.misfit, paths, 1), slice(_TRIAL_SCENARIOS)
        guided, errors = self.guided[some], self.errors[some] * factor
        errors += self.misfit * np.resize([-1.7, -0.8, -0.25, 0.25, 0.8, 1.7], len(errors))  # nearly normal
        priorities = screen.priorities(guided, guided + errors, np.zeros(len(guided), bool), np.ones(len(guided)))
        alarms = max(self.paths / paths, 1.0) ** _FEWER_PATHS_ALARMS
        return screen, alarms * float(np.average(priorities, weights=self.chances[some]))


@dataclass(frozen=True)
class Prospects:
    """What is known when a generation is designed. The first three are in the units of the loss."""

    tail_scale: float
    misfit: float
    noise: float
    """Near the quantile, after `paths`."""
    paths: int
    trial: Trial
    event_chance: float
    event_variance: float
    """Of the known events that the guide cannot explain, and of one candidate's term for them, over the tail's chance
    and its square."""
    last_screen: tuple[int, float] | None = None
    """As `Rows.screen_met` gives it, for the last survey."""

    def noise_with(self, paths: int) -> float:
        """Sobol sets gain faster than 1 / paths in variance. The guess errs towards more noise both ways."""
        power = 1.0 if self.trial.sampler != "sobol" else _SOBOL_GAIN if paths > self.paths else _SOBOL_LOSS
        return float(self.noise * (self.paths / paths) ** (power / 2))

    @cached_property
    def _alarm_share(self) -> float:
        """Of the trial's false alarms, those left once the noise that a row's candidates share is taken off.

        The few rows that keep many cost little in noticing an event, but much in measuring a known one.
        """
        if self.last_screen is None or self.event_chance:
            return 1.0
        paths, priority = self.last_screen
        return min(max(priority / self.trial.screen(paths, self.tail_scale / 3)[1], _LEAST_ALARM_SHARE), 1.0)

    def screen(self, paths: int) -> tuple[Screen, float]:
        """One with these paths, and the mean priority to expect of a candidate."""
        screen, priority = self.trial.screen(paths, self.tail_scale / 3)
        return screen, priority * self._alarm_share

    @cached_property
    def screens(self) -> list[tuple[Screen, Floats]]:
        """Each with how many plain scenarios a row is worth, for each of `_CANDIDATES`."""
        found, trial = [], self.trial
        for paths in _SCREEN_PATHS:
            screen, priority = self.screen(paths)
            screen, worths = replace(screen, share=_EVENT_SCREEN_SHARE) if self.event_chance else screen, []
            for own in (replace(screen, candidates=count) for count in _CANDIDATES):
                rivals = own.candidates * priority
                to_measure = own.worth(trial.median, trial.jump, rivals)
                to_find = own.looked_at(trial.median, trial.jump, np.array([rivals]))
                # While no event is known, to notice one matters more than to measure its chance.
                worths.append(to_measure if self.event_chance else to_measure**0.25 * to_find**0.75)
            found.append((screen, np.array(worths)))
            if 8 * screen.noise < trial.jump:  # more paths would show nothing more
                break
        return found


@dataclass(frozen=True)
class Outlay:
    inner: int
    screen: Screen
    survey_share: float
    """Of the paths."""
    squared_error: float
    """As predicted, in tail scales."""


def _best_screen(known: Prospects, inner: int, paths: float) -> tuple[Screen, float]:
    """For a survey of so many paths, and what one path is then worth in plain scenarios.

    A row picks one candidate, so with many events among them it pays to have more rows and fewer candidates.
    """
    longest = min(max((1 + _MOST_SCREENING) * inner, paths / _PLENTY_OF_ROWS), 2 * paths / FEWEST_ROWS)
    crowding = known.event_chance**2 / known.event_variance if known.event_variance else 0.0
    best = replace(known.screens[0][0], paths=0), 1 / inner
    for screen, worths in known.screens:
        costs = inner + np.array(_CANDIDATES) * screen.paths
        per_path = worths / (1 + crowding * worths) / costs * (costs <= longest)
        if per_path[place := int(np.argmax(per_path))] > best[1]:
            best = replace(screen, candidates=_CANDIDATES[place]), float(per_path[place])
    return best


def _outlay(known: Prospects, inner: int, total: int, usual: float, least_survey: float) -> Outlay:
    """`usual` are the survey's paths if nothing calls for more. The errors are rough laws, which need only rank."""
    screen, worth = _best_screen(known, inner, max(usual, least_survey))
    if worth * usual < _BLIND_SIGHT:
        screen, worth = _best_screen(known, inner, max(usual := usual * _BLIND_SHARE, least_survey))

    scale = max(known.tail_scale, known.misfit / 2, 1e-100)
    misfit, noise = (min(error / scale, 1e10) for error in (known.misfit, known.noise_with(inner)))
    of_aimed = 2 * (sum(s * s * (1 + 3 * s) for s in (misfit, noise)) + 3 * noise**3) * inner
    of_survey = known.event_variance / worth
    share = math.sqrt(of_survey) / (math.sqrt(of_aimed) + math.sqrt(of_survey) or 1.0)
    share = min(max(share, usual / total, least_survey / total), MOST_SURVEY_SHARE)
    of_aimed *= 1 + FEWEST_ROWS * inner / ((1 - share) * total)  # few rows know their variance poorly, and pay for it
    return Outlay(inner, screen, share, (of_aimed / (1 - share) + of_survey / share) / total + (1.4 * noise) ** 8)


def best_outlay(known: Prospects, total: int, least_survey: float, *, is_interim: bool) -> Outlay:
    """Of `total` paths: the power of two for each row that minimises the variance and the inner bias that is left."""
    fewest_rows = max(2 * FEWEST_ROWS, 6 * total ** (1 / 3))
    choices = [1 << n for n in range(3, 40) if total / MOST_ROWS <= 1 << n <= total / fewest_rows] or [FEWEST_PATHS]
    if known.trial.sampler == "sobol":
        choices = [paths for paths in choices if paths >= _FEWEST_SOBOL_PATHS] or choices[-1:]
    usual = _SURVEY_SHARE * min(total, math.sqrt(total * _SURVEY_TOTAL)) * (_INTERIM_SHARE if is_interim else 1)
    outlays = (_outlay(known, inner, total, usual, least_survey) for inner in choices)
    return min(outlays, key=lambda outlay: outlay.squared_error)
