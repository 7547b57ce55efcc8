"""Validation points and today's value, against a sound fitting file.

They are there to show that a proxy is wrong, so a misfit alone is no doubt.
"""

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.doubts.fitting import FittingCheck
from scrflow.tasks.doubts.signs import FACTORS, Doubt, Mask, beyond_gaps, doubts_of, is_round

_FAR = 3.0  # spreads of the fitted values


def _expected(check: FittingCheck, inputs: Floats) -> tuple[Floats, Floats]:
    """The robust fit at each point, and how far it may be off. It knows little outside the fitting scenarios."""
    low, high = check.inputs.min(axis=1, keepdims=True), check.inputs.max(axis=1, keepdims=True)
    outside = (np.abs(inputs - np.clip(inputs, low, high)) / (high - low)).max(axis=0)
    fitted, error = check.fit(inputs), check.fit.relative_error(inputs)
    expected = np.clip(fitted, check.values.min(), check.values.max())
    noise = 2 * min(float(np.sqrt(np.mean(check.residuals**2))), 2 * check.noise + check.floor) * error
    unknown = check.spread * (outside * (1 + outside) + error**2) + np.abs(fitted - expected)
    return expected, check.floor + noise + unknown


def _foreseen(check: FittingCheck, inputs: Floats, residuals: Floats, leeway: Floats) -> Mask:
    """The points that are off as the fitting scenarios around them are, in a true jump that the fit leaves out."""
    found = np.zeros(len(residuals), dtype=bool)
    for side in (1, -1):
        if (is_off := side * residuals > 2 * leeway).any():
            rows = np.flatnonzero(
                side * check.residuals > max(5 * check.noise, np.median(side * residuals[is_off]) / 2)
            )
            if len(rows):
                found |= (
                    is_off
                    & check.places.lie_with(rows, inputs)
                    & (np.abs(residuals) < 2 * np.abs(check.residuals[rows]).max())
                )
    return found


def _factor(values: Floats, expected: Floats, leeway: Floats) -> float | None:
    """The change of sign or units that would bring most of the values much nearer to what is expected."""
    off = np.median(np.abs(values - expected))
    left = [np.median(np.abs(values / factor - expected)) for factor in FACTORS]
    is_better = min(left) < min(off / 3, np.median(np.abs(expected)) / 2)
    return FACTORS[int(np.argmin(left))] if is_better and off > 2 * np.median(leeway) else None


def _scatter(values: Floats) -> float:
    return float(np.sqrt(np.mean((values - np.median(values)) ** 2)))


def _odd_part(values: Floats, expected: Floats, floor: float) -> Mask:
    """Rows with which the set would be far more regular, had they the other sign or other units.

    It is regular if its errors are alike, or its values themselves, as they are in the SCR region.
    """
    for factor in (factor for factor in FACTORS if abs(factor) not in (10, 0.1)):
        centres: list[tuple[Floats | float, int]] = [(expected, 4), (float(np.median(expected)), 8)]
        if factor == -1:
            centres.append((float(np.quantile(values, 0.5, method="lower")), 12))
        for centre, gain in centres:
            is_odd = np.abs(values / factor - centre) < np.abs(values - centre)
            if abs(factor) < 1:  # a small value is odd whatever is expected, since the fit may be poor
                is_odd = np.abs(values) < np.quantile(np.abs(values), 0.9) * np.sqrt(abs(factor))
            mended = np.where(is_odd, values / factor, values)
            is_better = _scatter(values - centre) > gain * _scatter(mended - centre)
            is_alike = np.abs(mended - centre - np.median(mended - centre))[is_odd] < np.abs(mended[is_odd]) / 2
            if 0 < is_odd.sum() < len(values) - 3 and is_better and is_alike.mean() > 0.7:
                return np.asarray(is_odd & (np.abs(values - mended) > 4 * floor))
    return np.zeros(len(values), dtype=bool)


def _small_part(values: Floats, expected: Floats, floor: float) -> Mask:
    """A heap of values near 0 that should not be there."""
    sizes, usual = np.abs(values), np.quantile(np.abs(values), 0.9)
    is_small = (sizes > 0) & (sizes < usual / 200)
    is_heap = is_small.sum() > 3 + 3 * np.count_nonzero((sizes >= usual / 200) & (sizes < usual / 20))
    return np.asarray(is_small & (is_heap and np.median(np.abs(expected[is_small])) > usual / 10 + 2 * floor))


def _is_all_small(check: FittingCheck, values: Floats, expected: Floats) -> bool:
    limit = 100 * np.abs(values).max()
    return bool(
        values.all() and limit < np.median(np.abs(expected)) and limit < np.quantile(np.abs(check.values), 0.25) * 2
    )


def _lone_points(check: FittingCheck, values: Floats, expected: Floats, leeway: Floats, foreseen: Mask) -> Mask:
    residuals = values - expected
    off = np.abs(residuals - (np.median(residuals) if len(values) > 4 else 0.0))
    usual = leeway + 3 * (np.median(off) if len(values) > 4 else 0.0)
    # Where the fitting file has jumps or heavy noise of its own, a point may be as far off as they are.
    marked = check.residuals[np.abs(check.residuals) > 5 * check.noise]
    is_new = ~foreseen & (
        np.abs(residuals) > 2 * np.where(residuals > 0, marked.max(initial=0), -marked.min(initial=0))
    )
    wrong = is_new & (np.abs(residuals) > _FAR * check.spread + 4 * leeway)
    for rows in beyond_gaps(off / leeway, 1.0):
        wrong[rows] |= is_new[rows] & (off[rows] > check.spread / 2)

    # A value that looks like a fault needs less: to be far from the fit, or from a set whose values are alike.
    levels, counts = np.unique(check.values, return_counts=True)
    payoffs = [levels[0], levels[-1], *levels[counts > 2 + 0.01 * len(check.values)]]
    is_code = is_round(values) & ~np.isin(values, payoffs) & (is_round(values).mean() < 0.5)
    is_tiny = (values != 0) & (np.abs(values) < np.minimum(np.abs(expected), np.median(np.abs(values))) / 50)
    left = np.min([np.abs(values / factor - expected) for factor in FACTORS], axis=0)
    is_copy = left < np.minimum(usual, np.abs(expected) / 2)
    is_far = np.minimum(np.abs(residuals), off) > 2 * usual
    wrong |= is_far & (is_code | is_tiny | (is_copy & is_new & (off > 4 * usual)))
    if len(others := values[~(is_code | is_tiny)]) > 4:
        is_apart = np.abs(values - np.median(others)) > 2 * np.abs(others - np.median(others)).max() + check.floor
        wrong |= is_apart & (np.abs(residuals) > 2 * check.floor)
        is_nought = (is_tiny | (is_code & (values == 0))) & (np.abs(others).min() > 4 * check.floor)
        wrong |= is_nought & (np.abs(expected) > np.minimum(2 * leeway, check.spread / 2))
    return np.asarray(wrong)


def validation_doubts(check: FittingCheck, inputs: Floats, values: Floats, errors: Floats | None) -> list[Doubt]:
    values, (expected, leeway) = np.clip(values, -1e100, 1e100), _expected(check, inputs)
    if errors is not None:
        leeway = leeway + 2 * errors
    foreseen = _foreseen(check, inputs, values - expected, leeway)
    is_odd = _odd_part(values, expected, check.floor) | _small_part(values, expected, check.floor)
    is_tiny = np.abs(values) < np.abs(expected) / 50
    if (is_odd & (is_tiny | ~foreseen)).any():
        return doubts_of(is_odd, "of the other sign than the other points imply, or in other units")
    if factor := _factor(values, np.where(foreseen, values, expected), leeway):
        return [Doubt(np.arange(len(values)), f"about {factor:g} times what the fitting scenarios imply")]
    if _is_all_small(check, values, expected):
        return [Doubt(np.arange(len(values)), "far smaller than the fitting values, as if in other units")]
    lone = _lone_points(check, values, expected, leeway, foreseen)
    return doubts_of(lone, "far from what the fitting scenarios and the other points imply")


def today_doubt(check: FittingCheck, value0: float, base: Floats | None) -> tuple[float, float | None] | None:
    """If today's value cannot be that of these files: about what they imply, and the factor between them if any.

    `base` is (driver, 1). A year passes between today and the scenarios, so the two values may differ somewhat.
    """
    middle = np.median(check.inputs, axis=1, keepdims=True)
    expected, leeway = _expected(check, middle if base is None else base)
    leeway = leeway + (check.spread / 4 if base is None else 0.0)
    factor, off = _factor(np.array([value0]), expected, leeway), abs(value0 - expected.item())
    is_outside = not check.expected.min() - check.spread / 2 <= value0 <= check.expected.max() + check.spread / 2
    is_far = (is_outside or base is not None) and off > check.spread / 2 + 2 * leeway.item()
    return (expected.item(), factor) if factor or is_far else None
