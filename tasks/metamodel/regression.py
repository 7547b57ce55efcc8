"""From a few policies' noisy values to a whole portfolio's (Costabile and Viviano 2021).

`regress` smooths each chosen policy over the risk drivers. `extend` then regresses, in each scenario, on the
policies' features, and adds up the predictions. Values are per unit of a policy's size throughout.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.errors import InputError
from scrflow.tasks.metamodel.gb2 import fit_gb2
from scrflow.tasks.stored import StoredFloats

Regression: TypeAlias = Literal["ols", "gb2"]

_NUMBERS_AT_ONCE = 2**21


def _product(left: Floats, right: Floats) -> Floats:
    """left @ right, added in one order, so that a number does not depend on the others asked for with it."""
    total = np.zeros((len(left), right.shape[1]))
    for column, row in zip(left.T, right, strict=True):
        total += column[:, None] * row
    return total


@dataclass(frozen=True)
class Fits:
    """One regression for each response. GB2's mean is exp(x' coefficients + offset)."""

    regression: Regression
    coefficients: StoredFloats
    """(response, term)"""
    offset: StoredFloats
    converged: StoredFloats

    def predict(self, design: Floats) -> Floats:
        """design (term, point) -> (response, point)"""
        linear = _product(self.coefficients, design) + self.offset[:, None]
        return np.exp(linear) if self.regression == "gb2" else linear


def regress(design: Floats, responses: Floats, regression: Regression) -> Fits:
    """design (term, observation), responses (response, observation).

    To smooth, the design is `Basis.design(state)` and the responses are the policies' values by scenario.
    """
    if regression == "gb2":
        fit = fit_gb2(design, responses)
        return Fits(regression, fit.beta, fit.log_mean_ratio(), fit.converged)
    solver = np.linalg.pinv(design, rcond=1e-11)
    coefficients = (np.ascontiguousarray(responses)[:, None] @ solver)[:, 0]
    return Fits(regression, coefficients, np.zeros(len(responses)), np.ones(len(responses)))


@dataclass(frozen=True)
class Population:
    """All the policies, as step 4 sees them."""

    design: Floats
    """(term, distinct row of features). The terms are independent."""
    row: Integers
    """(policy,): its column of the design."""
    sizes: csr_array
    """(group, distinct row): the total size of such policies."""

    @classmethod
    def of(cls, design: Floats, size: Floats, group: Integers, groups: int) -> "Population":
        """design (term, policy), which must span the constant; size and group (policy,)."""
        order = np.lexsort(design)
        new = np.zeros(len(order), dtype=bool)
        new[0] = True
        for term in design:
            new[1:] |= np.diff(term[order]) != 0
        row = np.empty_like(order)
        row[order] = np.cumsum(new) - 1
        distinct = design[:, order[new]]
        spread, axes = np.linalg.eigh(distinct @ distinct.T / distinct.shape[1])
        kept = spread > 1e-12 * spread[-1]
        independent = (axes[:, kept] / np.sqrt(spread[kept])).T @ distinct
        return cls(independent, row, csr_array((size, (group, row)), (groups, distinct.shape[1])))

    def design_of(self, policies: Integers) -> Floats:
        return self.design[:, self.row[policies]]

    def require_spanned(self, representatives: Integers) -> None:
        """Otherwise some policies would be predicted by coefficients that nothing has determined."""
        rank = np.linalg.matrix_rank(self.design_of(representatives), rtol=1e-9)
        if rank < len(self.design):
            raise InputError(
                f"The {len(representatives)} representatives determine only {rank} of the {len(self.design)} effects "
                "of the policies' features. Raise `representatives`."
            )

    def total(self, fits: Fits) -> Floats:
        """(group, response)"""
        if fits.regression == "ols":
            return _product(np.asarray(self.sizes @ self.design.T), fits.coefficients.T)
        step = max(_NUMBERS_AT_ONCE // self.design.shape[1], 1)
        totals = []
        for start in range(0, len(fits.offset), step):
            linear = (fits.coefficients[start : start + step, None] @ self.design)[:, 0]
            totals.append(self.sizes @ np.exp(linear + fits.offset[start : start + step, None]).T)
        return np.hstack(totals)


@dataclass(frozen=True)
class Extension:
    values: Floats
    """(group, scenario)"""
    held_out: Floats
    """(held-out policy, scenario): the predictions per unit of size."""
    unconverged: int
    """Scenarios whose likelihood was still rising at the last step."""


def extend(
    population: Population, representatives: Integers, smoothed: Floats, held_out: Integers, regression: Regression
) -> Extension:
    """`smoothed` is (representative, scenario). No scenario's result depends on the others."""
    population.require_spanned(representatives)
    fits = regress(population.design_of(representatives), smoothed.T, regression)
    predicted = fits.predict(population.design_of(held_out)).T
    return Extension(population.total(fits), predicted, int((fits.converged == 0).sum()))


def hold_out(size: Floats, representatives: Integers, count: int, seed: int) -> Integers:
    """Other policies, drawn in proportion to their size, so that their plain mean stands for the portfolio's.

    Draws are independent, so a large policy can come up more than once.
    """
    weights = size.copy()
    weights[representatives] = 0.0
    if not weights.any():
        return np.zeros(0, dtype=np.int64)
    return np.sort(np.random.default_rng([seed, 1]).choice(len(size), count, p=weights / weights.sum()))


@dataclass(frozen=True)
class HeldOutError:
    """As shares of the held-out policies' mean value. It leaves out any error that smoothing gives all policies."""

    bias: float
    """Predicted less smoothed."""
    standard_error: float
    """Of the bias, from the choice of policies."""
    absolute: float
    """The mean absolute error of one policy in one scenario."""


def held_out_error(predicted: Floats, smoothed: Floats) -> HeldOutError:
    """Both are (held-out policy, scenario), with two policies or more. Pass the tail's scenarios for its error."""
    errors = (predicted - smoothed) / np.abs(smoothed).mean()
    by_policy = errors.mean(axis=1)
    spread = by_policy.std(ddof=1) / np.sqrt(len(by_policy))
    return HeldOutError(float(by_policy.mean()), float(spread), float(np.abs(errors).mean()))
