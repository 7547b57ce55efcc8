"""A proxy against full valuations out of sample, and a verdict.

The valuations have noise of their own, taken as independent between points. A measure fails when it is
above its limit by more than that noise explains at 97.5% confidence. It also fails when the noise is so
large that it could hide a breach, or else a few inner paths would pass any proxy.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.contract.model import Model
from scrflow.tasks.errors import InputError
from scrflow.tasks.estimate import Z95
from scrflow.tasks.keys import Keys
from scrflow.tasks.stage import Valuations


class Thresholds(Keys):
    """Each is a share of the scale: the SCR where there is one."""

    bias: float = Field(default=0.01, gt=0, description="The limit on the mean error, of either sign.")
    rms: float = Field(default=0.03, gt=0, description="The limit on the root mean square error.")
    worst: float = Field(default=0.10, gt=0, description="The limit on the error at any one point.")


@dataclass(frozen=True)
class ErrorCheck:
    """In the units of the values."""

    measure: Literal["bias", "rms", "worst"]
    found: float
    """The size of the error as observed, with the valuations' noise in it."""
    at_least: float
    """What remains after the allowance for that noise."""
    noise: float
    """The size of error that the noise can hide."""
    limit: float

    @property
    def failure(self) -> str | None:
        if self.at_least > self.limit:
            return (
                f"The {self.measure} error is {self.found:.3g}, and at least {self.at_least:.3g} after allowing for "
                f"the valuations' noise; the limit is {self.limit:.3g}. Fit more terms or more scenarios."
            )
        if self.noise > self.limit:
            return (
                f"The valuations are too noisy to judge the {self.measure} error: they could hide {self.noise:.3g}, "
                f"and the limit is {self.limit:.3g}. Value the validation points with more inner paths."
            )
        return None


@dataclass(frozen=True)
class Validation:
    """An error is the proxy less the full valuation."""

    points: int
    scale: float
    mean_error: float
    mean_absolute_error: float
    checks: tuple[ErrorCheck, ...]

    @property
    def failures(self) -> list[str]:
        return [failure for check in self.checks if (failure := check.failure)]

    @property
    def passed(self) -> bool:
        return not self.failures


def validate(
    fitted: Floats, values: Floats, standard_errors: Floats | None, scale: float, thresholds: Thresholds | None = None
) -> Validation:
    """Arrays are (point,). Without standard errors the values count as exact."""
    limits, count = thresholds or Thresholds(), len(values)
    noise = np.zeros(count) if standard_errors is None else standard_errors
    if not count or any(a.shape != (count,) or not np.isfinite(a).all() for a in (fitted, values, noise)):
        raise InputError("Validation needs at least one point, and finite values and standard errors for each.")
    if (noise < 0).any():
        raise InputError(f"Expected standard errors of 0 or more, found {noise.min():g}.")
    if not 0 < scale < math.inf:
        raise InputError(f"Validation thresholds are shares of a scale, which must be above 0; found {scale:g}.")
    errors, variances = fitted - values, noise**2

    bias, bias_noise = abs(float(errors.mean())), Z95 * math.sqrt(variances.sum()) / count
    # With a misfit m at a point, its squared error has mean m^2 + v and variance 2 v^2 + 4 m^2 v.
    # The variance is taken with m at the limit, which is the hypothesis under test.
    square, limit = float((errors**2).mean()), limits.rms * scale
    square_noise = Z95 * math.sqrt((2 * variances**2 + 4 * limit**2 * variances).sum()) / count
    least_rms = math.sqrt(max(square - variances.mean() - square_noise, 0.0))
    allowance = -ndtri(0.025 / count) * noise
    least_worst = max(float((np.abs(errors) - allowance).max()), 0.0)
    checks = (
        ErrorCheck("bias", bias, max(bias - bias_noise, 0.0), bias_noise, limits.bias * scale),
        ErrorCheck("rms", math.sqrt(square), least_rms, math.sqrt(limit**2 + square_noise) - limit, limit),
        ErrorCheck(
            "worst", float(np.abs(errors).max()), least_worst, float(np.median(allowance)), limits.worst * scale
        ),
    )
    return Validation(count, scale, float(errors.mean()), float(np.abs(errors).mean()), checks)


def batch_errors(valued: Valuations) -> Floats:
    """The standard error of each scenario's mean, from the spread of its batches."""
    sizes = valued.batch_sizes
    spread = (valued.batch_means - valued.mean()[:, None]) ** 2 * sizes
    return np.asarray(np.sqrt(spread.sum(axis=1) / (len(sizes) - 1) / sizes.sum()))


def value_scale(model: Model, region: State, value: Floats, value0: float, scr: float) -> float:
    """The SCR in units of value, which a model may discount or rescale on the way to its loss."""
    step, rows = 1e-4 * (float(np.abs(value).max()) or 1.0), range(len(value))
    below, above = (model.loss(region, value + shift, value0, rows) for shift in (-step, step))
    slope = float(np.abs(above - below).mean()) / (2 * step)
    return (abs(scr) / slope if slope else 0.0) or float(np.abs(value).max()) or 1.0
