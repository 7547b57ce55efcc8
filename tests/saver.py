"""A small model that ages, with closed forms, and a way to write it to disk with slips of a user's own."""

import textwrap

import numpy as np
from scipy.special import ndtri

SAVER = """\
import numpy as np

class Saver:
    '''Shareholders take a fee from a fund each year, and pay an expense. `wobble` makes the discount random.'''

    outer_dimension, inner_dimension = 2, 1

    def __init__(self, years=8, wobble=0.0):
        self.years, self.wobble = years, wobble
        self.start = {"fund": 100.0, "discount": 1.0, "cash_flow": 0.0}

    def step(self, state, z, year, pricing=False):
        factor = np.exp(-0.04 + self.wobble * (z[1] - self.wobble / 2))
        fund = state["fund"] * np.exp((0 if pricing else 0.05) - 0.02 + 0.2 * z[0]) / factor
        return {"fund": 0.95 * fund, "discount": state["discount"] * factor, "cash_flow": 0.05 * fund - 2}

    def fees(self, state, year):
        return state["fund"] * (1 - 0.95 ** (self.years - year))

    def expenses(self, year):
        return 2 * np.exp(-0.04 * np.arange(1, self.years - year + 1)).sum()

    def inner(self, state, z, year):
        assert year < self.years
        return self.fees(state, year) * np.exp(0.3 * z[0] - 0.045) - self.expenses(year)

class Mine(Saver):
    '''With methods of a test's own.'''
"""
DRIVERS = """
drivers = ["fund"]
def state_at(self, drivers):
    fund = drivers["fund"]
    return {"fund": fund, "discount": np.exp(-0.04) + 0 * fund, "cash_flow": fund / 19 - 2}
"""
ITEMS = """
items = {"fees": 1, "expenses": -1}
def inner(self, state, z, year):
    return {"fees": self.fees(state, year) * np.exp(0.3 * z[0] - 0.045), "expenses": self.expenses(year)}
"""


def saver(folder, methods=""):
    """Writes the model with these `methods` in place of its own, and returns the factory."""
    (folder / "saver_model.py").write_text(SAVER + textwrap.indent("\n" + textwrap.dedent(methods), "    "))
    return f"{folder / 'saver_model.py'}:Mine"


def changing_step(lines):
    """A step whose result, `after`, these lines change."""
    body = textwrap.indent(textwrap.dedent(lines), "    ")
    head = "def step(self, state, z, year, pricing=False):\n    after = super().step(state, z, year, pricing)\n"
    return f"{head}{body}\n    return after\n"


def fees(years=8):
    return 100 * (1 - 0.95**years)


def value_today(years=8):
    return fees(years) - 2 * np.exp(-0.04 * np.arange(1, years + 1)).sum()


def true_scr(years=8):
    """With no wobble the expenses are certain, and the fees follow the discounted fund."""
    return fees(years) * (1 - np.exp(0.05 - 0.02 + 0.2 * ndtri(0.005)))
