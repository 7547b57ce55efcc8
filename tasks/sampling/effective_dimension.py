"""How many coordinates, and how many at a time, explain the variance of f(Z), Z standard normal.

f is a sum of uncorrelated ANOVA terms, one for each set u of coordinates. A sample is two independent
points. Differencing f between them in some coordinates removes every term without one of those, and in a
product of two differences a term survives only if both saw the same values of u. Each figure is a mean of
such products, which vanish when the terms sought do, so that a share near 1% is measured precisely.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.errors import InputError
from scrflow.tasks.estimate import Z95

_SUMMARIES = 3  # the columns before the tails


class SampledValue(NamedTuple):
    value: float
    standard_error: float


@dataclass(frozen=True)
class VarianceShares:
    """How the variance of f splits over its coordinates, and the effective dimensions that follow."""

    variance: SampledValue
    leading_shares: Floats
    """(dimension,): entry k - 1 is the share of the variance that the first k coordinates explain."""
    leading_share_errors: Floats
    truncation: int
    truncation_range: tuple[int, int]
    """What the shares' 95% intervals allow."""
    mean_dimension: SampledValue
    """The size of a term, averaged by variance."""
    first_order_share: SampledValue | None
    second_order_share: SampledValue | None
    """Of the terms in at most one, and in at most two, coordinates."""
    superposition: Literal[1, 2, "more than 2"] | None
    superposition_settled: bool
    """Whether the shares' 95% intervals allow no other answer."""


def sample_dimension(dimension: int) -> int:
    """Normals for one sample: two points, and one that picks pairs of coordinates."""
    return 2 * dimension + 1


def sample_evaluations(dimension: int, *, superposition: bool = True) -> int:
    """Calls of f for one sample."""
    return 4 * dimension + 2 + 8 * max(dimension - 2, 0) if superposition else dimension + 1


def _partners(uniform: Floats, k: int) -> tuple[Integers, Floats]:
    """A coordinate below k for each sample, and its chance. Early ones are favoured, as a bridge favours them."""
    early = 1 / np.arange(1, k + 1) ** 2
    chances = (early / early.sum() + 1 / k) / 2
    partners = np.searchsorted(np.cumsum(chances)[:-1], uniform)
    return partners, chances[partners]


def sample_columns(f: Callable[[Floats], Floats], normals: Floats, *, superposition: bool = True) -> Floats:
    """normals (sample_dimension, n) -> (dimension + 3, n), for f from (dimension, n), which it may spoil, to (n,).

    The rows' means are the variance weighted by the size of u; that of the terms with more than one and more
    than two coordinates (zero without `superposition`); and what the first 0, 1, ... coordinates leave out.
    """
    dimension, n = len(normals) // 2, normals.shape[1]
    if len(normals) != sample_dimension(dimension) or not dimension:
        raise ValueError(f"A sample takes twice the dimension plus one normals; found {len(normals)}.")
    # Interleaved, so that the leading coordinates of both points get the best of a Sobol sequence.
    points, uniform, samples = (normals[1::2], normals[2::2]), ndtr(normals[0]), np.arange(n)

    def mixed(k: int, before: int, at: int, after: int, swapped: Integers | None = None) -> Floats:
        """f with the coordinates before, at and after k each from one point, but for one swapped before k."""
        z = np.concatenate([points[before][:k], points[at][k : k + 1], points[after][k + 1 :]])
        if swapped is not None:
            z[swapped, samples] = points[1 - before][swapped, samples]
        return np.array(f(z))

    sides = (0, 1) if superposition else (0,)
    # chains[side][k] has its first k coordinates from that side's point, and the rest from the other.
    chains = [np.array([mixed(k, side, 1 - side, 1 - side) for k in range(dimension + 1)]) for side in sides]
    columns = np.zeros((_SUMMARIES + dimension, n))
    for chain in chains:
        columns[_SUMMARIES:] += (chain[:-1] - chain[-1]) ** 2 / (2 * len(chains))
    if not superposition:
        columns[0] = (np.diff(chains[0], axis=0) ** 2).sum(axis=0) / 2
        return columns

    columns[0] = columns[_SUMMARIES]
    for k in range(dimension):
        # steps[before, after] is the difference in coordinate k.
        steps = np.empty((2, 2, n))
        for side, sign in enumerate((1, -1)):
            steps[side, 1 - side] = sign * (chains[side][k + 1] - chains[side][k])
            steps[side, side] = sign * (chains[side][-1] - mixed(k, side, 1 - side, side))
        # Of the terms with k and an earlier coordinate: all of them, and those with no later one.
        second = steps[0] - steps[1]
        columns[0] += (second**2).mean(axis=0) / 4
        columns[1] += second.prod(axis=0) / 4
        if 0 < k < dimension - 1:
            # The terms whose first two coordinates are the partner and k, and that have a later one.
            partners, chances = _partners(uniform, k)
            third = []
            for side in sides:
                swapped = [mixed(k, side, 0, after, partners) - mixed(k, side, 1, after, partners) for after in sides]
                third.append(steps[side, 0] - steps[side, 1] - swapped[0] + swapped[1])
            columns[2] -= third[0] * third[1] / (8 * chances)
    return columns


def effective_dimension(means: Floats, share: float = 0.99, *, superposition: bool = True) -> VarianceShares:
    """From `means` (column, group): the means of `sample_columns` over independent groups of equal size.

    A group can be one sample, or one scrambling of Sobol points. Errors of ratios are by the delta method.
    """
    groups = means.shape[1]
    if groups < 2:
        raise InputError(f"Standard errors need at least 2 independent groups of samples; found {groups}.")
    if not 0 < share < 1:
        raise InputError(f"The share of the variance to explain must lie between 0 and 1; found {share:g}.")
    variances = means[_SUMMARIES]
    variance = float(variances.mean())
    if not variance > 0:
        raise InputError("The output does not vary, so it has no effective dimension. Check the volatilities.")
    ratios = means.mean(axis=1) / variance
    errors = (means - ratios[:, None] * variances).std(axis=1, ddof=1) / (variance * groups**0.5)
    tails, tail_errors = (np.append(row[_SUMMARIES + 1 :], 0.0) for row in (ratios, errors))

    def fewest(left_out: Floats, error: Floats) -> list[int]:
        """The first place, from 1, that leaves little enough out: at best, as estimated and at worst."""
        return [int(np.argmax(np.append(left_out + z * error, 0) <= 1 - share)) + 1 for z in (-Z95, 0, Z95)]

    low, truncation, high = fewest(tails, tail_errors)
    lowest, order, highest = fewest(ratios[1:3], errors[1:3])
    first, second = (SampledValue(1 - float(ratios[i]), float(errors[i])) if superposition else None for i in (1, 2))
    orders: tuple[Literal[1, 2, "more than 2"], ...] = (1, 2, "more than 2")
    return VarianceShares(
        variance=SampledValue(variance, float(variances.std(ddof=1)) / groups**0.5),
        leading_shares=1 - tails,
        leading_share_errors=tail_errors,
        truncation=truncation,
        truncation_range=(low, high),
        mean_dimension=SampledValue(float(ratios[0]), float(errors[0])),
        first_order_share=first,
        second_order_share=second,
        superposition=orders[order - 1] if superposition else None,
        superposition_settled=superposition and lowest == highest,
    )
