"""What each risk driver does to the market: it shifts the curve, or it is a fund's index or a volatility."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field, field_validator

from scrflow.tasks.actuarial.rates import MOST_RATE_VOLATILITY
from scrflow.tasks.actuarial.scenarios.economy import MOST_FUND_VOLATILITY, RATE, Economy, MarketStress, SpotShift
from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys

MOST_SHIFT = 0.25
"""Of a rate: a larger one is in per cent."""
_SAME_VOLATILITY = 0.01  # relative: a base that was typed from a calibration's output
_FLOOR = 1e-6  # of the base, for the rare scenario in which a normal driver leaves its range and passes 0

_Names = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class BindingTable(Keys):
    curve: dict[str, float] | None = Field(
        default=None,
        min_length=1,
        description="A shape by maturity in years, as in `{ 1 = -1.0, 20 = 1.0 }`. The driver less its base, times "
        "this, is added to the continuous spot rates.",
    )
    index: _Names = Field(default=[], description="The fund whose index at time 0 it is, or a list of such funds.")
    volatility: _Names = Field(
        default=[],
        description='The fund whose volatility it is, or "rate", or a list. With a base of 1 it is a factor.',
    )

    @field_validator("curve", mode="before")
    @classmethod
    def _maturities_as_text(cls, shape: object) -> object:
        if not isinstance(shape, dict):
            return shape
        if any(isinstance(value, dict) for value in shape.values()):
            raise ValueError('put a maturity that has a decimal point in quotation marks, as in { "0.5" = 1.0 }')
        return {str(maturity): value for maturity, value in shape.items()}


@dataclass(frozen=True, eq=False)
class Bindings:
    """The way from risk drivers to a `MarketStress`. Drivers that it does not name leave the market alone.

    Attributes:
        base: Of each driver that is bound.
        shapes: By driver: the maturities, and its shape there.
        indices: By fund: the driver that is its index at time 0.
        volatilities: By fund or `RATE`: a driver, and the volatility for each unit of it.
    """

    base: Mapping[str, float]
    shapes: Mapping[str, tuple[Floats, Floats]]
    indices: Mapping[str, str]
    volatilities: Mapping[str, tuple[str, float]]

    @classmethod
    def of(cls, tables: Mapping[str, BindingTable], space: DriverSpace, economy: Economy, key: str) -> "Bindings":
        """Checked, over the whole range of each driver. `key` is the name of the `tables` in messages."""
        if unknown := [name for name in tables if name not in space.base]:
            raise InputError(f"{key}.{unknown[0]}: there is no such risk driver. They are {', '.join(space.base)}.")
        base = {name: value for name, value in space.base.items() if name in tables}
        shapes, indices, volatilities = {}, dict[str, str](), dict[str, tuple[str, float]]()
        stated = {**economy.volatilities, RATE: economy.rates.volatility}
        for name in base:
            table, own = tables[name], f"{key}.{name}"
            if not (table.curve or table.index or table.volatility):
                raise InputError(f"{own}: give `curve`, `index` or `volatility`. Leave out a driver that has none.")
            if table.curve:
                shapes[name] = _shape(f"{own}.curve", table.curve)
            for fund in table.index:
                _require_free(f"{own}.index", fund, economy.volatilities, indices.get(fund))
                indices[fund] = name
            for fund in table.volatility:
                _require_free(f"{own}.volatility", fund, stated, volatilities.get(fund, (None,))[0])
                volatilities[fund] = name, _per_unit(own, fund, stated[fund], base[name])
        bindings = cls(base, shapes, indices, volatilities)
        for name, value in base.items():
            ends = [value, *space.known_ranges.get(name, ())]
            if fault := bindings.fault(name, np.array(ends)):
                raise InputError(
                    f"{key}.{name}: the driver's range is {min(ends):.4g} to {max(ends):.4g}, and {fault}."
                )
        return bindings

    def fault(self, driver: str, values: Floats) -> str | None:
        """Why the market cannot take these values of the driver, and what to do."""
        positive = 'must stay above 0. Give it a "lognormal" distribution, or a `range` above 0'
        if driver in self.indices.values() and values.min() <= 0:
            return f"a fund's index, such as 0.7 after a fall of 30%, {positive}"
        for fund, (name, per_unit) in self.volatilities.items():
            most = MOST_RATE_VOLATILITY if fund == RATE else MOST_FUND_VOLATILITY
            if name == driver and values.min() <= 0:
                return f"a volatility {positive}"
            if name == driver and values.max() * per_unit > most:
                return f'the volatility of "{fund}" would pass {most:g}. Narrow its `range`'
        if driver in self.shapes:
            shift = np.abs(values - self.base[driver]).max() * np.abs(self.shapes[driver][1]).max()
            if shift > MOST_SHIFT:
                return (
                    f"it would move spot rates by {100 * shift:.3g} percentage points. A shape of 1 takes a driver "
                    "of 0.01 for one point. For a driver in other units, scale the shape"
                )
        return None

    def stress(self, drivers: State) -> MarketStress:
        """The `drivers` are arrays that have the paths' axes."""

        def positive(name: str) -> Floats:
            return np.asarray(np.maximum(drivers[name], _FLOOR * self.base[name]))

        return MarketStress(
            [SpotShift(*shape, np.asarray(drivers[name] - self.base[name])) for name, shape in self.shapes.items()],
            {fund: positive(name) for fund, name in self.indices.items()},
            {fund: per_unit * positive(name) for fund, (name, per_unit) in self.volatilities.items()},
        )


def _shape(key: str, table: Mapping[str, float]) -> tuple[Floats, Floats]:
    points = {}
    for text, value in table.items():
        try:
            maturity = float(text)
        except ValueError:
            maturity = math.nan
        if not 0 <= maturity < math.inf or maturity in points:
            raise InputError(f'{key}: expected each maturity once, as a number of years such as 10; found "{text}".')
        points[maturity] = value
    if not any(points.values()):
        raise InputError(f"{key}: the shape is 0 at every maturity, so the driver would move nothing.")
    maturities, shape = np.array(sorted(points.items())).T
    return maturities, shape


def _require_free(key: str, fund: str, known: Mapping[str, float], holder: str | None) -> None:
    if fund not in known:
        raise InputError(f'{key}: there is no fund "{fund}". Name one of: {", ".join(known) or "none"}.')
    if holder is not None:
        raise InputError(f'{key}: the driver "{holder}" is bound to that of "{fund}" already. Keep one.')


def _per_unit(key: str, fund: str, volatility: float, base: float) -> float:
    """The base scenario always has the economy's own volatility."""
    if not volatility:
        raise InputError(f'{key}.volatility: that of "{fund}" is 0, so no driver can scale it.')
    if base != 1 and abs(base / volatility - 1) > _SAME_VOLATILITY:
        raise InputError(
            f'{key}: the volatility of "{fund}" is {volatility:.4g}, and the driver\'s `base` is {base:g}. Make the '
            "two equal. Or give the driver a base of 1, and it is a factor on the volatility."
        )
    return volatility / base
