"""Least squares for every entry of the policy axis at once, as a reduction, and the noise of those fits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.model import Model
from scrflow.tasks.proxy.basis import Basis
from scrflow.tasks.proxy.regression import GROUPS, Proxy, least_squares
from scrflow.tasks.stage import Valuations

_VALUE_STEP = 1e-6  # relative, for the slope of the loss in the value


class Projected(NamedTuple):
    """R and Q' values, where the design is Q R. Its size is terms x policies, whatever the scenarios."""

    triangle: Floats
    values: Floats

    @classmethod
    def of(cls, design: Floats, values: Floats) -> "Projected":
        orthogonal, triangle = np.linalg.qr(design)
        return cls(triangle, orthogonal.T @ values)

    def coefficients(self) -> Floats:
        """(policy, term)"""
        return least_squares(self.triangle, self.values)[0]


@dataclass(frozen=True)
class PolicyFactors:
    basis: Basis

    def summarise(self, model: Model, valuations: Valuations) -> Projected:
        return Projected.of(self.basis.design(valuations.state).T, valuations.policy_means)

    def combine(self, first: Projected, second: Projected) -> Projected:
        return Projected.of(*(np.vstack(pair) for pair in zip(first, second, strict=True)))


@dataclass(frozen=True)
class SplitProxy:
    """A proxy of the whole, with a fit of each group on the same terms."""

    proxy: Proxy
    coefficients: Floats
    """(group, term)"""
    shares: Floats
    """(group,), by size: of any gap between the groups' sum and the proxy. Plain least squares leaves none."""

    @classmethod
    def of(cls, proxy: Proxy, projected: Projected) -> "SplitProxy":
        sizes = np.linalg.norm(projected.values, axis=0) + np.finfo(np.float64).tiny
        return cls(proxy, projected.coefficients(), sizes / sizes.sum())

    def total(self, valuations: Valuations) -> Floats:
        return self.proxy.predict(valuations.state)

    def by_group(self, valuations: Valuations) -> Floats:
        values = self.coefficients @ self.proxy.basis.design(valuations.state)
        return np.asarray(values + self.shares[:, None] * (self.total(valuations) - values.sum(axis=0)))


@dataclass(frozen=True)
class TailTerms:
    """(2, 1 + term): near the VaR and beyond it, the count and each term's sum, times the loss's slope in the value."""

    proxy: Proxy
    value0: float
    near: tuple[float, float]
    var: float

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        state, values = valuations.state, self.proxy.predict(valuations.state)
        step = _VALUE_STEP * (float(np.abs(values).max()) or 1.0)
        loss, raised = (model.loss(state, values + more, self.value0, valuations.scenarios) for more in (0, step))
        rows = np.flatnonzero(loss >= self.near[0] - 1e-9 * abs(self.near[0]))
        terms = self.proxy.basis.design(valuations.take(rows).state) * (raised - loss)[rows] / step
        counted = np.array([loss[rows] <= self.near[1], loss[rows] >= self.var], np.float64)
        return np.asarray(counted @ np.vstack([np.ones(len(rows)), terms]).T)

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second


@dataclass(frozen=True)
class PolicyRefits:
    """(set, 2, group), over the fitting scenarios: the change in each contribution to the VaR and to the shortfall.

    It is of first order. A group's mean fitted value over some scenarios is a weighted sum of its fitting values. The
    same weights on its residuals, summed within each set of fitting scenarios, give what leaving that set out changes.
    """

    split: SplitProxy
    weights: Floats
    """(2, term): times a scenario's terms, they give its weight."""

    @classmethod
    def of(cls, split: SplitProxy, projected: Projected, tail_terms: Floats) -> "PolicyRefits":
        means = tail_terms[:, 1:] / np.maximum(tail_terms[:, :1], 1)
        inverse = least_squares(projected.triangle, np.eye(len(projected.triangle)))[0]
        return cls(split, means @ inverse.T @ inverse * GROUPS / (GROUPS - 1))

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        design = self.split.proxy.basis.design(valuations.state)
        residuals, weights = valuations.policy_means - design.T @ self.split.coefficients.T, self.weights @ design
        sets = (valuations.scenarios % GROUPS == i for i in range(GROUPS))
        return np.array([-weights[:, own] @ residuals[own] for own in sets])

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second
