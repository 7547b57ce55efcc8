"""Names for the arrays that every layer passes around."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
State: TypeAlias = Mapping[str, NDArray[Any]]
"""What is known at the horizon, by name. Each entry's first axis is the scenario."""
