"""Models whose reverse stress is known in closed form. Each has `value`, and states its `chance` and its `points`."""

import numpy as np
from scipy import integrate, stats


class Known:
    """Own funds are 250, and the drivers are the normals unless `root` mixes them. A path's noise is rough."""

    names, amount, noise, root = ("a", "b", "c"), 250.0, 60.0, None
    inner_dimension, value0 = 2, 250.0

    def __init__(self, **changes):
        vars(self).update(changes)
        self.outer_dimension = len(self.names)

    def outer(self, z):
        return dict(zip(self.names, z if self.root is None else self.root @ z, strict=True))

    def value(self, x):
        return 250 - self.fall(*(x[name] for name in self.names))

    def inner(self, x, z):
        """Pairing with the base removes the first part of the noise, and none of the second."""
        return self.value(x) + self.noise * (z[0] + 2**0.5 * np.sin(40 * z[1] + 300 * x[self.names[0]]))

    def loss(self, state, value, value0):
        return value0 - value


class Linear(Known):
    covariance = np.array([[1, 0.3, 0], [0.3, 1, -0.4], [0, -0.4, 1]])
    slopes, root = np.array([18.0, 30.0, -12.0]), np.linalg.cholesky(covariance)

    def fall(self, *x):
        return sum(slope * own for slope, own in zip(self.slopes, x, strict=True))

    def chance(self):
        return stats.norm.sf(self.amount / np.sqrt(self.slopes @ self.covariance @ self.slopes))

    def points(self):
        return [self.amount * self.covariance @ self.slopes / (self.slopes @ self.covariance @ self.slopes)]


class Hedged(Known):
    """It loses if `a` moves far either way, and a little more if it falls."""

    def fall(self, a, b, c):
        return np.maximum(-55 * a, 50 * a) + 20 * b

    def chance(self):
        def given(b):
            rest = max(self.amount - 20 * b, 0.0)
            return stats.norm.pdf(b) * (stats.norm.sf(rest / 55) + stats.norm.sf(rest / 50))

        return integrate.quad(given, -10, 12, epsabs=0)[0]

    def points(self):
        return [self.amount * np.array([slope, 20, 0]) / (slope**2 + 20**2) for slope in (-55, 50)]


class Jump(Known):
    """A reinsurer fails once a sum of two drivers passes 4, and nothing else comes near the amount."""

    def fall(self, a, b, c):
        return 300.0 * (0.6 * a + 0.8 * b > 4) + 25 * c

    def chance(self):
        fails = stats.norm.sf(4)
        return fails * stats.norm.sf((self.amount - 300) / 25) + (1 - fails) * stats.norm.sf(self.amount / 25)

    def points(self):
        return [np.array([2.4, 3.2, 0.0])]


class Hidden(Known):
    """The likelier cause is a cliff in a driver that does nothing in any scenario that the proxy has seen."""

    def fall(self, a, b, c):
        return 45 * a + 600 * np.maximum(-c - 4.4, 0)

    def chance(self):
        def given(c):
            return stats.norm.pdf(c) * stats.norm.sf((self.amount - 600 * (c - 4.4)) / 45)

        return stats.norm.cdf(4.4) * stats.norm.sf(self.amount / 45) + integrate.quad(given, 4.4, 10, epsabs=0)[0]

    def points(self):
        cliff = (self.amount + 600 * 4.4) * np.array([45, 0, -600]) / (45**2 + 600**2)
        return [cliff, np.array([self.amount / 45, 0, 0])]


class Bowl(Known):
    """It loses alike in every direction, so every point of a sphere is the likeliest."""

    def fall(self, a, b, c):
        return 9 * (a * a + b * b + c * c)

    def chance(self):
        return stats.chi2.sf(self.amount / 9, 3)

    def points(self):
        return [None]


class Capped(Known):
    """No scenario loses more than 120."""

    def fall(self, a, b, c):
        return np.minimum(30 * a + 20 * b, 120)
