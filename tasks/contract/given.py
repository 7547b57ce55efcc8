"""Scenarios that come from outside, with or without the values that another model gave them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats


@dataclass(frozen=True, eq=False)
class Sample:
    ids: NDArray[np.str_]
    drivers: tuple[str, ...]
    inputs: Floats
    """(driver, scenario)"""
    values: Floats | None = None
    standard_errors: Floats | None = None

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def state(self) -> dict[str, Floats]:
        return dict(zip(self.drivers, self.inputs, strict=True))

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        arrays: dict[str, Any] = {"ids": self.ids, "drivers": self.drivers, "inputs": self.inputs}
        arrays |= {"values": self.values, "standard_errors": self.standard_errors}
        return {key: np.asarray(array) for key, array in arrays.items() if array is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Sample":
        drivers = tuple(arrays["drivers"].tolist())
        return cls(arrays["ids"], drivers, arrays["inputs"], arrays.get("values"), arrays.get("standard_errors"))


@dataclass(frozen=True)
class GivenValuations:
    """All that is known of a model that runs elsewhere."""

    fitting: Sample
    validation: Mapping[str, Sample]
