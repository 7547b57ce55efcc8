"""Pools the policies into cells that a path values at once, whatever the number of policies in them."""

from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.models.portfolio.calibration import Cohorts
from scrflow.tasks.models.portfolio.policies import ANNUITY, TERM, UNIT_LINKED, Groups, Policies

WHOLE_LIFE = 3
"""Term cover that outlasts the table, so that it is sure to pay."""

SAME_DATE = 1e-9


@dataclass(frozen=True, eq=False)
class Benefits:
    """A cell is the policies of one cohort, end date, kind and reporting group. Cells are in that order.

    Within a unit-linked cell, a tranche is the policies with one strike, which is guarantee / fund.
    Tranches rise by strike, so those whose guarantee bites are the last few, and one search finds them.
    """

    groups: int
    cohort: Integers
    end: Floats
    """Years from today."""
    kind: Integers
    group: Integers
    amount: Floats
    """The funds; for annuities, the payment a year."""
    first_tranche: Integers
    """(cell + 1,)"""
    strike: Floats
    """(tranche,), as are the funds and the guarantees."""
    fund: Floats
    guarantee: Floats


def end_dates(policies: Policies, lifetime: Floats) -> Floats:
    """When each policy can last pay: never (0) if it matures after the end of the table."""
    unpaid = (policies.type == UNIT_LINKED) & (policies.term > lifetime)
    return np.where(unpaid, 0.0, np.where(policies.type == ANNUITY, lifetime, np.minimum(policies.term, lifetime)))


def _starts(*columns: Floats | Integers) -> Integers:
    """Where a run of equal rows begins."""
    changes = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return np.flatnonzero(np.append(True, changes))


def pool(policies: Policies, cohorts: Cohorts, groups: Groups, annuity_rate: float) -> Benefits:
    cohort = cohorts.of(policies)
    lifetime = cohorts.lifetime[cohort]
    kind = np.where((policies.type == TERM) & (policies.term > lifetime), WHOLE_LIFE, policies.type)
    guarantee = np.where(kind == UNIT_LINKED, policies.guarantee, 0.0)
    strike = np.divide(guarantee, policies.fund, out=np.full(len(kind), np.inf), where=policies.fund > 0)
    keys = [cohort, end_dates(policies, lifetime), kind, groups.index, strike]
    order = np.lexsort(keys[::-1])
    tranches = _starts(*(key[order] for key in keys))
    fund, guarantee = (np.add.reduceat((policies.count * x)[order], tranches) for x in (policies.fund, guarantee))
    cohort, end, kind, group, strike = (key[order[tranches]] for key in keys)
    cells = _starts(cohort, end, kind, group)
    amount = np.add.reduceat(fund, cells) * np.where(kind[cells] == ANNUITY, annuity_rate, 1.0)
    first = np.append(cells, len(tranches))
    return Benefits(
        len(groups.names), cohort[cells], end[cells], kind[cells], group[cells], amount, first, strike, fund, guarantee
    )
