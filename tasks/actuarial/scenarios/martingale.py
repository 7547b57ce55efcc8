"""Whether discounted prices keep their mean, as they must on risk-neutral paths."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from scrflow.tasks.arrays import Floats

FEWEST_PATHS = 1000
_FALSE_ALARMS = 1e-3
_LARGEST_ERROR = 0.05  # beyond it, nearly any table would be within its standard errors
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class MartingaleTest:
    passed: bool
    summary: str
    """The verdict, with the mean that is furthest from 1."""
    times: Floats
    means: Mapping[str, Floats]
    """{name: (times,) or (times, scenarios)}. Each should be 1."""
    standard_errors: Mapping[str, Floats]

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return self.summary


def martingale_test(times: Floats, ratios: Mapping[str, Floats]) -> MartingaleTest:
    """`ratios` (time, ..., path) are discounted prices over the price at the start."""
    with np.errstate(all="ignore"):
        means = {name: ratio.mean(axis=-1) for name, ratio in ratios.items()}
        errors = {name: _standard_error(ratio) for name, ratio in ratios.items()}
        mean, error = np.array(list(means.values())), np.array(list(errors.values()))
        gaps = np.abs(mean - 1) / (error + _ROUNDING)
    limit = -ndtri(_FALSE_ALARMS / 2 / gaps.size)
    worst = np.unravel_index(np.argmax(gaps), gaps.shape)
    place = f"{list(ratios)[worst[0]]} at {times[worst[1]]:.4g} years"
    place += f" in scenario {worst[2]}" if len(worst) > 2 else ""
    found = f"The furthest mean from 1 is {mean[worst]:.6f}, of {place}: {gaps[worst]:.3g} standard errors"
    passed = False
    if np.isnan(gaps[worst]):
        summary = f"Failed. The table has a price that is not a positive number, in {place}."
    elif gaps[worst] > limit:
        summary = f"Failed. {found}, where chance explains {limit:.2g}."
    elif error.max() > _LARGEST_ERROR:
        summary = f"Not passed: a standard error of {error.max():.2g} is too large to tell. Use more paths."
    else:
        passed = True
        summary = f"Passed. {found}. A gap of {limit * error.max():.2g} would have shown at any time."
    return MartingaleTest(passed, summary, times, means, errors)


def _standard_error(ratio: Floats) -> Floats:
    """A sample that lacks its rare large values has too small a mean and deviation, so a lognormal's is the floor."""
    lognormal = np.sqrt(np.expm1(np.log(ratio).var(axis=-1)))
    return np.asarray(np.maximum(ratio.std(axis=-1), lognormal) / np.sqrt(ratio.shape[-1] - 1))
