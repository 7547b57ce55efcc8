"""All that is known of the contracts in advance, summed over model points once for every path.

A contract's bonus is linear in the excess rates e_j = z_j - z that were credited:

    c_k = g_k sum_{j <= k} (e_j / g_j) (d_{j-1} + premium),      g_k = prod_{j <= k} (1 + z_j)

with d its guaranteed reserve. So the bonus that leaves in month k needs only a weight for each month j.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.models.participating.setups import Setup


class ModelPoints(NamedTuple):
    """Each is (point,). The term and the time elapsed are in months."""

    entry_age: Integers
    term: Integers
    elapsed: Integers
    female: Integers


class Liabilities(NamedTuple):
    """Totals in currency, by month from 0."""

    reserve: Floats
    """(months + 1,): the guaranteed reserve at each month's start."""
    premiums: Floats
    benefits: Floats
    """The guaranteed part of deaths and maturities."""
    surrendered: Floats
    """The guaranteed reserve of the contracts that surrender."""
    bonus_weights: Floats
    """(month k, year, month j of that year): the sum of d_{j-1} + premium over deaths and maturities in k."""
    pays_bonus: NDArray[np.bool_]
    """Whether a month has any such weight."""
    surrender_chance: float


def model_points(setup: Setup) -> ModelPoints:
    """The mixed portfolio is a Kronecker sequence, so it needs no seed."""
    if setup.portfolio == "single":
        return ModelPoints(*np.array([[setup.entry_age], [setup.term_months], [setup.elapsed_months], [0]]))
    entry, leaving, progress, sex = np.outer(np.sqrt([2, 3, 5, 7]), np.arange(1, setup.model_points + 1)) % 1
    age = np.round(36 + math.sqrt(10) * ndtri(entry))
    years = np.round(62 + 2 * ndtri(leaving)) - age
    return ModelPoints(*np.array([age, 12 * years, 12 * np.floor(progress * years), sex < 0.55], dtype=np.int64))


def _force_of_mortality(age: Integers, female: Integers) -> Floats:
    """Makeham curves near the table DAV 2004R, for ages 25 to 70."""
    force: Floats = np.where(female, 2e-5 + 2.5e-5 * np.exp(0.082 * age), 3.4e-4 + 2e-5 * np.exp(0.094 * age))
    return force


def _from_entry(setup: Setup, points: ModelPoints) -> tuple[Floats, Floats]:
    """A contract's chance of death in, and reserve after, each policy month: (policy month, point)."""
    month = np.minimum(np.arange(points.term.max() + 1)[:, None], points.term)
    force = _force_of_mortality(points.entry_age + (month - 1) // 12, points.female)
    death = -np.expm1(-setup.mortality_factor * force / 12)
    growth = (1 + setup.guarantee) ** (1 / 12)
    reserve = np.zeros(month.shape)
    for n in range(1, len(month)):
        reserve[n] = (growth * (reserve[n - 1] + setup.premium) - death[n] * setup.premium * n) / (1 - death[n])
    return death, reserve


def schedule(setup: Setup) -> Liabilities:
    points = model_points(setup)
    deaths, reserves = _from_entry(setup, points)
    surrender = -math.expm1(-setup.surrender_rate / 12)

    # From here on, arrays are (month, point).
    policy_month = points.elapsed + np.arange(setup.months + 1)[:, None]
    lookup = np.minimum(policy_month, points.term), np.arange(len(points.term))
    death, reserve, policy_month = deaths[lookup][1:], reserves[lookup], policy_month[1:]
    staying = 1 - death - surrender
    surviving = np.cumprod(np.vstack([np.ones(len(points.term)), staying * (policy_month < points.term)]), axis=0)
    in_force = surviving * (setup.contracts / len(points.term))
    opening = in_force[:-1]
    dying, maturing = opening * death, opening * staying * (policy_month == points.term)

    # einsum, because a threaded BLAS may round differently from one worker to the next.
    weights = np.tril(np.einsum("kp,jp->kj", dying + maturing, reserve[:-1] + setup.premium))
    return Liabilities(
        reserve=(in_force * reserve).sum(axis=1),
        premiums=setup.premium * opening.sum(axis=1),
        benefits=(dying * setup.premium * policy_month + maturing * reserve[1:]).sum(axis=1),
        surrendered=surrender * (opening * reserve[1:]).sum(axis=1),
        bonus_weights=np.pad(weights, ((0, 0), (0, -setup.months % 12))).reshape(setup.months, -1, 12),
        pays_bonus=np.asarray(weights.any(axis=1)),
        surrender_chance=surrender,
    )
