"""What a metamodel knows of each policy."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.portfolio.benefits import WHOLE_LIFE
from scrflow.tasks.models.portfolio.model import Portfolio
from scrflow.tasks.models.portfolio.policies import TERM, UNIT_LINKED

FEWEST_OF_A_KIND = 16
"""Representatives that a kind of policy needs for its own coefficients, however rare it is."""


@dataclass(frozen=True)
class Features:
    """Of the policies that are in force after the horizon. The last axis runs over them."""

    policies: Integers
    """Their positions in the portfolio."""
    size: Floats
    """Count times fund, by which a value is proportional to that of `Portfolio.select`'s contract."""
    group: Integers
    numeric: Floats
    """Age, term and log(1 + guarantee / fund); NaN where one does not apply."""
    categories: Integers
    """Kind (the type, with whole-life cover apart) and sex."""

    def design(self, degree: int = 2) -> Floats:
        """(term, policy): each kind has its own polynomial, as age raises one's value and lowers another's."""
        kind, sex = self.categories
        terms = []
        for rows in (kind == value for value in np.unique(kind)):
            own = [feature[rows] for feature in (sex, *self.numeric)]
            varying = [(feature - feature.mean()) / feature.std() for feature in own if feature.min() < feature.max()]
            for total in range(degree + 1):
                for factors in itertools.combinations_with_replacement(varying, total):
                    terms.append(np.zeros(len(kind)))
                    terms[-1][rows] = math.prod(factors)
        return np.array(terms)


def policy_features(portfolio: Portfolio) -> Features:
    book, rows = portfolio.book, portfolio.in_force()
    if not len(rows):
        raise InputError("No policy is in force after the horizon, so a metamodel has nothing to fit. Use `exact`.")
    if (book.fund[rows] == 0).any():
        raise InputError(
            "A metamodel scales each policy by its fund, and some have a guarantee but no fund. Use `lsmc` or `exact`."
        )
    lifetime = portfolio.cohorts.lifetime[portfolio.cohorts.of(book)][rows]
    kind, term = book.type[rows], book.term[rows]
    kind = np.where((kind == TERM) & (term > lifetime), WHOLE_LIFE, kind)
    strike = np.where(kind == UNIT_LINKED, np.log1p(book.guarantee[rows] / book.fund[rows]), np.nan)
    numeric = np.array([book.age[rows], np.where(np.isin(kind, (UNIT_LINKED, TERM)), term, np.nan), strike])
    size = book.count[rows] * book.fund[rows]
    return Features(rows, size, portfolio.groups.index[rows], numeric, np.array([kind, book.sex[rows]]))
