"""Importance sampling of the outer normals, from a mixture that keeps some weight everywhere."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.compiled.elementary import exp
from scrflow.tasks.compiled.jit import fma, kernel, wide_vectors

_PLAIN_SHARE = 0.15
_LEAST_WEIGHT = 1e-12
_MOST_CENTRES = 4


@kernel
def _draw(
    normals: Floats, cuts: Floats, logs: Floats, scales: Floats, centres: Floats, z: Floats, weights: Floats
) -> None:
    wide_vectors()
    dimension, count = z.shape
    picked = np.zeros(count, np.int64)
    for cut in cuts:
        for i in range(count):
            picked[i] += normals[0, i] > cut
    for d in range(dimension):
        for i in range(count):
            z[d, i] = fma(scales[picked[i]], normals[d + 1, i], centres[picked[i], d])
    ratio, exponent = np.zeros(count), np.empty(count)
    for part in range(len(scales)):
        exponent[:] = logs[part]
        inverse = 1.0 / scales[part]
        for d in range(dimension):
            row, centre = z[d], centres[part, d]
            for i in range(count):
                own = (row[i] - centre) * inverse
                exponent[i] = fma(0.5 * (row[i] - own), row[i] + own, exponent[i])
        for i in range(count):
            ratio[i] += exp(exponent[i])
    for i in range(count):
        weights[i] = 1.0 / ratio[i]
        if weights[i] < _LEAST_WEIGHT:  # it counts for nothing, and a model need not survive it
            weights[i] = 0.0
            z[:, i] = 0.0


@dataclass(frozen=True)
class Mixture:
    """The standard normal, a widened one, and one shifted to each centre."""

    wide_share: float
    centres: list[list[float]]
    centre_shares: list[float]

    def draw(self, normals: Floats) -> tuple[Floats, Floats]:
        """(dimension + 1, n) -> z (dimension, n) and its weights, whose mean is 1. Row 0 picks the component."""
        dimension, count = len(normals) - 1, normals.shape[1]
        plain = _PLAIN_SHARE if self.centres else 1 - self.wide_share
        shares = np.array([plain, self.wide_share, *((1 - plain - self.wide_share) * s for s in self.centre_shares)])
        # Widening by more than this in many dimensions would make the weights too uneven to be of use.
        scales = np.array([1.0, 1 + 0.9 / math.sqrt(dimension), *[1.0] * len(self.centres)])
        centres = np.vstack([np.zeros((2, dimension)), *self.centres])
        z, weights = np.empty((dimension, count)), np.empty(count)
        logs, cuts = np.log(shares) - dimension * np.log(scales), ndtri(np.cumsum(shares)[:-1])
        _draw(np.ascontiguousarray(normals), cuts, logs, scales, centres, z, weights)
        return z, weights


WIDENED = Mixture(0.75, [], [])


def aimed_at(points: Floats, weights: Floats, level: float, wide_share: float) -> Mixture:
    """A mixture whose centres are those of `points` (dimension, n), the outer normals of losses near the quantile.

    If their mean is nearly as far out as a one-sided tail would put it, that is the one centre.
    """
    labels = np.zeros(len(weights), np.int64)
    if np.linalg.norm(np.average(points, axis=1, weights=weights)) < 0.9 * abs(ndtri(level)):
        for count in range(1, _MOST_CENTRES):
            labels = _split_the_widest(points, weights, labels, count)
    centres, shares = [], []
    for label in np.unique(labels):
        own, mass = points[:, labels == label], weights[labels == label]
        centre, noise = np.average(own, axis=1, weights=mass), (mass**2).sum() / mass.sum() ** 2
        centres.append((centre * np.maximum(1 - noise / np.maximum(centre**2, 1e-300), 0)).tolist())  # less its noise
        shares.append(math.sqrt(mass.sum()))
    return Mixture(wide_share, centres, [share / sum(shares) for share in shares])


def _split_the_widest(points: Floats, weights: Floats, labels: Integers, new: int) -> Integers:
    """Cut the cluster with the most scatter along one direction across that direction."""
    best, labels = (0.0, np.zeros(len(labels), bool)), labels.copy()
    for label in np.unique(labels):
        own = labels == label
        centred = points - np.average(points[:, own], axis=1, weights=weights[own])[:, None]
        directions, sizes, _ = np.linalg.svd(centred[:, own] * np.sqrt(weights[own]), full_matrices=False)
        if own.sum() >= 40 and sizes[0] > best[0]:
            best = (sizes[0], own & (directions[:, 0] @ centred > 0))
    labels[best[1]] = new
    return labels
