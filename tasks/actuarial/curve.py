"""A risk-free curve."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

_ROUNDING = 1e-9  # years: twelfths may add up to a little more than the last maturity


@dataclass(frozen=True, eq=False)
class Curve:
    """Spot rates with annual compounding, as EIOPA gives them. The forward rate is level between maturities."""

    name: str
    maturities: Floats
    """In years, rising."""
    spot_rates: Floats

    def __post_init__(self) -> None:
        maturities, rates = (np.array(a, dtype=np.float64) for a in (self.maturities, self.spot_rates))
        if maturities.ndim != 1 or not maturities.size or rates.shape != maturities.shape:
            raise InputError(f"Curve {self.name}: expected one spot rate for each maturity.")
        if not (np.diff(maturities, prepend=0.0) > 0).all() or not np.isfinite(maturities[-1]):
            raise InputError(f"Curve {self.name}: the maturities must be above 0, and rise.")
        if not (np.abs(rates) < 1).all():
            raise InputError(f"Curve {self.name}: expected spot rates between -1 and 1, such as 0.03 for 3%.")
        for key, array in (("maturities", maturities), ("spot_rates", rates)):
            array.flags.writeable = False
            object.__setattr__(self, key, array)

    def log_bond(self, years: ArrayLike) -> Floats:
        """The log price today of 1 paid after `years`."""
        times = np.asarray(years, dtype=np.float64)
        if times.min() < 0:
            raise InputError(f"Curve {self.name}: expected 0 years or more, found {times.min():g}.")
        if times.max() > self.maturities[-1] + _ROUNDING:
            raise InputError(
                f"Curve {self.name} ends at {self.maturities[-1]:g} years, but {times.max():g} are needed. "
                "Extend the curve, or shorten the projection."
            )
        logs = -self.maturities * np.log1p(self.spot_rates)
        return np.asarray(np.interp(times, np.append(0.0, self.maturities), np.append(0.0, logs)))

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {"name": np.array(self.name), "maturities": self.maturities, "spot_rates": self.spot_rates}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Curve":
        return cls(str(arrays["name"].item()), arrays["maturities"], arrays["spot_rates"])


def default_curve() -> Curve:
    """Nelson and Siegel's form to 150 years: the forward rate rises from 2% towards 3.3%, with a decay of 10 years."""
    years = np.arange(1.0, 151.0)
    return Curve("default", years, np.expm1(0.033 + 0.013 * np.expm1(-years / 10) / (years / 10)))
