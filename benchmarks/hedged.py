"""An insurer with hedges whose effect on the SCR is known, for benchmarks/compare.py."""

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

Z = norm.ppf(0.995)


class Hedged:
    """The loss is 3 x + (4 - future) y, less `put` times the excess of y over `strike`.

    A path adds skewed noise, which grows with y. Today's value is 100, and is simulated.
    """

    outer_dimension, inner_dimension, today_dimension = 2, 2, 2

    def __init__(self, future=0.0, put=0.0, strike=1.0, noise=4.0, x=3.0):
        self.future, self.put, self.strike, self.noise, self.x = future, put, strike, noise, x

    def outer(self, z):
        return {"x": z[0], "y": z[1]}

    def _of_y(self, y):
        return (4 - self.future) * y - self.put * np.maximum(y - self.strike, 0)

    def exact(self, state):
        return 100 + self.x * state["x"] + self._of_y(state["y"])

    def _noise(self, z):
        return self.noise * (z[0] + 0.3 * (z[1] ** 2 - 1)) - (self.future + self.put) * z[1]

    def inner(self, state, z):
        return self.exact(state) + self._noise(z) * np.exp(0.2 * state["y"])

    def today(self, z):
        return 100 + self._noise(z)

    def loss(self, state, value, value0):
        return value - value0

    def scr(self):
        if not self.x:
            return float(self._of_y(Z))

        def beyond(loss):
            def part(y):
                return norm.pdf(y) * norm.sf((loss - self._of_y(y)) / self.x)

            return quad(part, -9, 9, points=[self.strike], epsabs=1e-13)[0]

        return brentq(lambda loss: beyond(loss) - 0.005, 0, 50, xtol=1e-10)
