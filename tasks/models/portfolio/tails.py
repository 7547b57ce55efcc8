"""How much of the portfolio's value is paid so late that the asset or the discount factor has a heavy tail by then."""

import numpy as np

from scrflow.tasks.models.portfolio.benefits import WHOLE_LIFE, Benefits
from scrflow.tasks.models.portfolio.calibration import Cohorts
from scrflow.tasks.models.portfolio.economy import AssetAndRate
from scrflow.tasks.models.portfolio.policies import ANNUITY, TERM, UNIT_LINKED
from scrflow.tasks.models.reach import HeavyTail


def benefit_tails(benefits: Benefits, cohorts: Cohorts, economy: AssetAndRate, last_date: float) -> list[HeavyTail]:
    """In whole years, on the life table. Nothing is simulated past `last_date`."""
    alive = np.exp(-np.cumsum(cohorts.table_force, axis=1))
    dying = -np.diff(alive, axis=1, prepend=1.0)
    paying = benefits.end > 0
    place = benefits.cohort[paying], np.ceil(benefits.end[paying]).astype(np.int64) - 1
    ending, guarantees = np.zeros((WHOLE_LIFE + 1, *alive.shape)), np.zeros(alive.shape)
    np.add.at(ending, (benefits.kind[paying], *place), benefits.amount[paying])
    np.add.at(guarantees, place, np.add.reduceat(benefits.guarantee, benefits.first_tranche[:-1])[paying])
    covered = np.cumsum(ending[:, :, ::-1], axis=2)[:, :, ::-1]
    funds = (alive * (ending[UNIT_LINKED] + covered[ANNUITY]) + dying * (covered[TERM] + covered[WHOLE_LIFE])).sum(0)

    dates = np.minimum(np.arange(1.0, len(funds) + 1), last_date)
    nominals = (alive * guarantees).sum(axis=0)
    due = np.flatnonzero(nominals)
    floors = nominals[due] * [economy.bond(date) for date in dates[due]]
    total = max(funds.sum(), floors.sum()) or 1.0
    remedy = 'Lower it, or use method "exact".'
    return [
        HeavyTail(
            f"model.volatility ({economy.volatility:g}) over {last_date:g} years",
            economy.volatility * np.sqrt(dates),
            funds / total,
            remedy,
        ),
        HeavyTail(
            f"model.rate_volatility ({economy.risk_neutral.volatility:g}) over the guarantees' terms",
            np.sqrt([economy.risk_neutral.integral_variance(date) for date in dates[due]]),
            floors / total,
            remedy,
        ),
    ]
