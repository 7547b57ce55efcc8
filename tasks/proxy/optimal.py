"""Bauer and Ha's basis for jointly normal drivers: the leading singular functions of the valuation."""

import heapq
from typing import NamedTuple

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.proxy.basis import Basis


class DriverLaw(NamedTuple):
    """The drivers' joint normal law at the horizon and at maturity."""

    mean: Floats
    """At the horizon."""
    at_horizon: Floats
    cross: Floats
    """cov(drivers at the horizon, drivers at maturity)"""
    at_maturity: Floats


def _whitener(covariance: Floats) -> Floats:
    """W with W covariance W' = I, and one row for each direction that varies."""
    deviation = np.sqrt(np.diag(covariance))
    scale = np.where(deviation > 0, deviation, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    varies = variances > 1e-12
    whitener: Floats = (directions[:, varies] / np.sqrt(variances[varies])).T / scale
    return whitener


def optimal_basis(drivers: tuple[str, ...], law: DriverLaw, terms: int) -> Basis:
    """Hermite products in the canonical variates, in falling order of prod(eigenvalue^(degree / 2)).

    The eigenvalues of the paper's matrix A are the squared canonical correlations of the two dates.
    """
    whitener = _whitener(law.at_horizon)
    link = whitener @ law.cross @ _whitener(law.at_maturity).T
    eigenvalues, directions = np.linalg.eigh(link @ link.T)
    eigenvalues, directions = eigenvalues[::-1], directions[:, ::-1]
    costs = -np.log(np.clip(eigenvalues, 1e-300, 1.0))

    chosen: list[tuple[int, ...]] = []
    queue = [(0.0, 0, (0,) * len(costs))]
    while queue and len(chosen) < terms:
        degrees = heapq.heappop(queue)[2]
        if degrees in chosen:
            continue
        chosen.append(degrees)
        for i in range(len(costs)):
            raised = (*degrees[:i], degrees[i] + 1, *degrees[i + 1 :])
            # Rounded, so that equal weights are taken in order of total degree.
            heapq.heappush(queue, (round(float(costs @ raised), 9), sum(raised), raised))
    return Basis("hermite", drivers, law.mean, directions.T @ whitener, np.array(chosen, dtype=np.int64))
