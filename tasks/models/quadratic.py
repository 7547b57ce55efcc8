"""A test problem whose tail has two sides (Giles and Haji-Ali 2019).

With independent normals Y (outer), Y' and Z (inner), and t the `outer_share`, a path's loss is

    (sqrt(t) Y + sqrt(1 - t) Z)^2 - (sqrt(t) Y' + sqrt(1 - t) Z)^2

and its mean given Y is t (Y^2 - 1).
"""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import ndtri

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.compiled.jit import kernel
from scrflow.tasks.compiled.lanes import fma
from scrflow.tasks.models.parameters import Parameters


@kernel
def _difference(shock: Floats, outer_weight: float, inner_weight: float, z: Floats, out: Floats) -> None:
    """The difference of the two squares, as a product. z[0] is Z and z[1] is Y'."""
    for i in range(len(out)):
        y = shock[i]
        for j in range(out.shape[1]):
            total = fma(outer_weight, y + z[1, i, j], 2.0 * inner_weight * z[0, i, j])
            out[i, j] = outer_weight * (y - z[1, i, j]) * total


class Quadratic(Parameters):
    outer_share: float = Field(default=0.02, gt=0, le=1, description="t: the outer normal's share of the variance.")

    @model_validator(mode="after")
    def _keep_the_horizon(self) -> Self:
        if self.horizon != 1:
            raise ValueError(f"Model quadratic has no time in it; risk.horizon is {self.horizon:g}. Leave it at 1.")
        return self

    @property
    def outer_dimension(self) -> int:
        return 1

    @property
    def inner_dimension(self) -> int:
        return 2

    @property
    def value0(self) -> float:
        return 0.0

    def outer(self, z: Floats) -> State:
        return {"shock": z[0]}

    def inner(self, state: State, z: Floats) -> Floats:
        out = np.empty(z.shape[1:])
        _difference(state["shock"][:, 0], math.sqrt(self.outer_share), math.sqrt(1 - self.outer_share), z, out)
        return out

    def exact(self, state: State) -> Floats:
        return np.asarray(self.outer_share * (state["shock"] ** 2 - 1))

    def loss(self, state: State, value: Floats, value0: float) -> Floats:
        return value - value0

    def exact_risk(self, level: float) -> tuple[float, float]:
        """The tail is |Y| > y, in which the mean of Y^2 - 1 is 2 y density(y) / (1 - level)."""
        y = -float(ndtri((1 - level) / 2))
        density = math.exp(-y * y / 2) / math.sqrt(2 * math.pi)
        return self.outer_share * (y * y - 1), self.outer_share * 2 * y * density / (1 - level)
