"""European payer swaptions under Hull-White, and its calibration to their normal volatilities.

A swaption is on a notional of 1. It expires after `expiry` years, into a swap of `tenor` annual payments with year
fractions of 1. One curve gives both the forward rates and the discount factors.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import exprel, ndtr

from scrflow.tasks.actuarial.curve import Curve
from scrflow.tasks.actuarial.rates import MOST_RATE_VOLATILITY, HullWhite
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

BASIS_POINT = 1e-4
MOST_QUOTES = 5000
LONGEST_YEARS = 100
"""Of an expiry, and of a tenor."""
LOWEST_VOLATILITY, HIGHEST_VOLATILITY = 1e-4, 0.05
"""Of a normal volatility. Lognormal ones are above this range, even with a shift."""

CONVERSION_ADVICE = (
    "Export normal (Bachelier) volatilities instead. At the money, one is about the lognormal volatility times the "
    "forward rate, with any shift added to that rate."
)

_HIGHEST_USUAL = 0.013  # of the median of a whole surface of normal volatilities
_LEAST_SPREAD = 2.0  # years between the ends of the first swap and the last
_MOST_SPEED = 1.0
_START_SPEEDS = np.append(0.0, np.geomspace(0.002, _MOST_SPEED, 19))
_POOR_FIT = 0.1  # root mean square of the relative errors
_FAR = 40.0  # standard deviations, beyond which a normal has no mass in double precision
_MOST_NEWTON_STEPS = 100
_ROUNDING = 1e-9  # years


def _density(z: ArrayLike) -> Floats:
    return np.asarray(np.exp(-np.square(z) / 2) / math.sqrt(2 * math.pi))


def _require_terms(where: str, expiries: Floats, tenors: Floats) -> None:
    if (wrong := ~((expiries > 0) & (expiries <= LONGEST_YEARS))).any():
        raise InputError(
            f"{where}: expected an expiry above 0 and up to {LONGEST_YEARS} years, found {expiries[wrong][0]:g}."
        )
    if (wrong := ~np.isin(tenors, np.arange(1, LONGEST_YEARS + 1))).any():
        raise InputError(
            f"{where}: expected a tenor of 1 to {LONGEST_YEARS} whole years, since the swap's payments are annual; "
            f"found {tenors[wrong][0]:g}."
        )


@dataclass(frozen=True, eq=False)
class SwaptionVolatilities:
    """The market's normal (Bachelier) volatilities at the money. Each array has an entry for each swaption."""

    name: str
    expiries: Floats
    """In years."""
    tenors: Floats
    """In whole years."""
    volatilities: Floats
    """Of the swap rate over a year, as fractions: 0.007 is 70 basis points."""
    may_be_lognormal: bool = False
    """True if only their size says that a file's numbers are basis points. `calibrate` then asks the curve too."""

    def __post_init__(self) -> None:
        for key in ("expiries", "tenors", "volatilities"):
            array = np.array(getattr(self, key), dtype=np.float64)
            array.flags.writeable = False
            object.__setattr__(self, key, array)
        if self.expiries.ndim != 1 or not self.expiries.shape == self.tenors.shape == self.volatilities.shape:
            raise InputError(f"{self.name}: expected one expiry, one tenor and one volatility for each swaption.")
        if len(self.expiries) > MOST_QUOTES:
            raise InputError(f"{self.name}: {len(self.expiries):,} swaptions are over the limit of {MOST_QUOTES:,}.")
        _require_terms(self.name, self.expiries, self.tenors)
        if (wrong := ~((self.volatilities >= LOWEST_VOLATILITY) & (self.volatilities <= HIGHEST_VOLATILITY))).any():
            found = self.volatilities[wrong][0]
            cause = (
                f" It may be lognormal, or in another unit. {CONVERSION_ADVICE}" if found > LOWEST_VOLATILITY else ""
            )
            raise InputError(
                f"{self.name}: expected normal volatilities from {LOWEST_VOLATILITY:g} to {HIGHEST_VOLATILITY:g}, "
                f"such as 0.007 for 70 basis points; found {found:g}.{cause}"
            )


@dataclass(frozen=True, eq=False)
class _Swaps:
    """Forward swaps on today's curve. Arrays are (swap,) or (swap, date); date 0 is the expiry, and date i year i."""

    expiries: Floats
    tenors: Floats
    bonds: Floats
    """Today's price of 1 at each date, and 0 after the swap's end."""

    @classmethod
    def of(cls, curve: Curve, expiries: Floats, tenors: Floats) -> "_Swaps":
        _require_terms("A swaption", expiries, tenors)
        years, ends = np.arange(tenors.max() + 1), tenors[:, None]
        bonds = np.exp(curve.log_bond(expiries[:, None] + np.minimum(years, ends)))
        return cls(expiries, tenors, np.where(years <= ends, bonds, 0.0))

    @property
    def years(self) -> Floats:
        return np.arange(self.bonds.shape[1], dtype=np.float64)

    @property
    def annuities(self) -> Floats:
        return np.asarray(self.bonds[:, 1:].sum(axis=1))

    @property
    def forwards(self) -> Floats:
        last = self.bonds[np.arange(len(self.bonds)), self.tenors.astype(int)]
        return np.asarray((self.bonds[:, 0] - last) / self.annuities)

    @property
    def vegas(self) -> Floats:
        """At the money, the price is the normal volatility times this."""
        return np.asarray(self.annuities * np.sqrt(self.expiries / (2 * math.pi)))

    def flows(self, offsets: Floats | float) -> Floats:
        """Today's values of the payer's cash flows: 1 at expiry, less a bond whose coupon is the strike."""
        strikes = (self.forwards + offsets)[:, None]
        paid = strikes + (self.years == self.tenors[:, None])
        return np.asarray(np.where(self.years == 0, 1.0, -paid) * self.bonds)

    def deviations(self, speed: float, volatility: float) -> Floats:
        """Of the log of each bond's price at expiry."""
        of_rate = volatility * np.sqrt(self.expiries * exprel(-2 * speed * self.expiries))
        return np.outer(of_rate, self.years * exprel(-speed * self.years))

    def prices(self, speed: float, volatility: float, offsets: Floats | float = 0.0) -> Floats:
        flows = self.flows(offsets)
        if volatility == 0:
            return np.asarray(np.maximum(flows.sum(axis=1), 0.0))
        deviations = self.deviations(speed, volatility)
        boundary = _exercise_boundary(flows, deviations)
        return np.asarray(np.maximum((flows * ndtr(-boundary[:, None] - deviations)).sum(axis=1), 0.0))


def _exercise_boundary(flows: Floats, deviations: Floats) -> Floats:
    """The standard normal z of the short rate at expiry above which the swap is worth entering.

    A flow is then worth its value today times exp(-s z - s^2 / 2), for its deviation s. The flows change sign once,
    whatever the strike's sign, so there is one root. The log of what is received over what is paid is convex or
    concave in z, so Newton's method finds that root from any start.
    """
    with np.errstate(divide="ignore"):
        sides = [np.log(np.maximum(sign * flows, 0.0)) - deviations**2 / 2 for sign in (1, -1)]

    def log_value_and_slope(logs: Floats, z: Floats) -> Floats:
        exponents = logs - deviations * z[:, None]
        top = exponents.max(axis=1)
        terms = np.exp(exponents - top[:, None])
        total = terms.sum(axis=1)
        return np.array([top + np.log(total), -(terms * deviations).sum(axis=1) / total])

    z = np.zeros(len(flows))
    for _ in range(_MOST_NEWTON_STEPS):
        gap, slope = log_value_and_slope(sides[0], z) - log_value_and_slope(sides[1], z)
        before, z = z, np.clip(z - gap / np.maximum(slope, 1e-200), -_FAR - deviations[:, -1], _FAR)
        if np.abs(z - before).max() < 1e-8:  # the price is level in z at the root
            break
    return z


def _flat(*arrays: ArrayLike) -> tuple[tuple[int, ...], list[Floats]]:
    together = np.broadcast_arrays(*(np.asarray(array, dtype=np.float64) for array in arrays))
    return together[0].shape, [array.ravel() for array in together]


def _require_offsets(swaps: _Swaps, offsets: Floats) -> None:
    if (wrong := ~(np.abs(swaps.forwards + offsets) < 1)).any():
        raise InputError(
            f"A swaption: expected an offset such as 0.01 for 100 basis points, found {offsets[wrong][0]:g}."
        )


def swaption_price(rates: HullWhite, expiry: ArrayLike, tenor: ArrayLike, offset: ArrayLike = 0.0) -> Floats:
    """Today's exact price of a payer swaption whose strike is the forward swap rate plus `offset`. Arrays broadcast.

    Jamshidian (1989), "An exact bond option formula", J. Finance 44, 205-209. It is tested against quadrature.
    """
    if not isinstance(rates, HullWhite):
        raise TypeError(f"swaption_price: expected a HullWhite, found {type(rates).__name__}.")
    shape, (expiries, tenors, offsets) = _flat(expiry, tenor, offset)
    swaps = _Swaps.of(rates.curve, expiries, tenors)
    _require_offsets(swaps, offsets)
    return swaps.prices(rates.speed, rates.volatility, offsets).reshape(shape)[()]


def normal_volatility(
    curve: Curve, price: ArrayLike, expiry: ArrayLike, tenor: ArrayLike, offset: ArrayLike = 0.0
) -> Floats:
    """The volatility at which Bachelier's formula gives a payer swaption this price. Arrays broadcast."""
    from scipy.optimize import brentq  # slow to import

    shape, (prices, expiries, tenors, offsets) = _flat(price, expiry, tenor, offset)
    swaps = _Swaps.of(curve, expiries, tenors)
    _require_offsets(swaps, offsets)
    intrinsic = np.maximum(-offsets, 0.0) * swaps.annuities
    if (wrong := ~(np.isfinite(prices) & (prices >= intrinsic - 1e-14))).any():
        raise InputError(
            f"normal_volatility: expected a price of at least {intrinsic[wrong][0]:g}, which is the swaption's value "
            f"with no volatility; found {prices[wrong][0]:g}."
        )

    def deviation(time_value: float, distance: float) -> float:
        """Of the swap rate at expiry. By parity, the time value is the same on either side of the money."""
        if time_value <= 0:
            return 0.0

        def excess(s: float) -> float:
            return float(s * _density(distance / s) - distance * ndtr(-distance / s)) - time_value

        return float(brentq(excess, max(time_value, distance / _FAR), 3 * (time_value + distance), xtol=1e-16))

    deviations = list(map(deviation, (prices - intrinsic) / swaps.annuities, np.abs(offsets)))
    return np.asarray(deviations / np.sqrt(expiries)).reshape(shape)[()]


def swaption_label(expiry: float, tenor: float) -> str:
    """As the market writes it: "18M x 10Y"."""
    months = 12 * expiry
    in_months = expiry % 1 and math.isclose(months, round(months))
    return f"{months:.0f}M x {tenor:g}Y" if in_months else f"{expiry:.3g}Y x {tenor:g}Y"


@dataclass(frozen=True, eq=False)
class Calibration:
    """Hull-White's parameters, and how well they fit. Each array has an entry for each swaption."""

    name: str
    """Of the file of volatilities."""
    speed: float
    volatility: float
    expiries: Floats
    tenors: Floats
    market: Floats
    """Normal volatilities at the money, as fractions."""
    model: Floats
    """Those that the model's prices imply."""

    @property
    def errors(self) -> Floats:
        return self.model - self.market

    @property
    def rms_error(self) -> float:
        """The root mean square of `errors`."""
        return math.sqrt(np.mean(self.errors**2))

    @property
    def largest_error(self) -> float:
        """Without its sign."""
        return float(np.abs(self.errors).max())

    @property
    def echo(self) -> list[str]:
        worst = np.abs(self.errors).argmax()
        return [
            f"Hull-White fitted to {len(self.market):,} swaptions in {self.name}: speed {self.speed:.6g}, "
            f"volatility {self.volatility:.6g}.",
            f"Its normal volatilities miss the market's by {self.rms_error / BASIS_POINT:.2f} bp in root mean square, "
            f"and by {self.largest_error / BASIS_POINT:.2f} bp at most, at "
            f"{swaption_label(self.expiries[worst], self.tenors[worst])}.",
        ]

    @property
    def warnings(self) -> list[str]:
        found = []
        advice = "Check the quotes, or fit those that are most like your guarantees, with `expiries` and `tenors`."
        if (relative := math.sqrt(np.mean((self.model / self.market - 1) ** 2))) > _POOR_FIT:
            found.append(
                f"Hull-White fits {self.name} poorly: its prices miss the market's by {relative:.0%} in root mean "
                f"square. {advice}"
            )
        if self.speed == 0:
            found.append(
                f"The speed fitted to {self.name} is at its bound of 0: the market's volatilities do not fall with "
                f"expiry and tenor, as they do under mean reversion. {advice}"
            )
        for key, bound in (("speed", _MOST_SPEED), ("volatility", MOST_RATE_VOLATILITY)):
            if getattr(self, key) >= bound:
                found.append(f"The {key} fitted to {self.name} is at its upper bound of {bound:g}. {advice}")
        return found

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(Calibration)}

    @staticmethod
    def from_arrays(arrays: Mapping[str, NDArray[Any]]) -> "Calibration":
        speed, volatility = (float(arrays[key].item()) for key in ("speed", "volatility"))
        by_swaption = (np.asarray(arrays[key]) for key in ("expiries", "tenors", "market", "model"))
        return Calibration(str(arrays["name"].item()), speed, volatility, *by_swaption)


def _require_enough(curve: Curve, quotes: SwaptionVolatilities) -> None:
    ends, last = quotes.expiries + quotes.tenors, curve.maturities[-1]
    if len(ends) < 2:
        raise InputError(
            f"{quotes.name}: a speed and a volatility need at least 2 swaptions, and it gives {len(ends)}. Add more."
        )
    if (beyond := ends > last + _ROUNDING).any():
        longest = ends.argmax()
        raise InputError(
            f"{quotes.name}: {beyond.sum():,} of its {len(ends):,} swaptions run past the end of the curve "
            f"{curve.name}, at {last:g} years. {swaption_label(quotes.expiries[longest], quotes.tenors[longest])} "
            f"needs {ends[longest]:g}. Extend the curve, or leave them out with `last_payment = {last:g}` beside the "
            "swaptions' `file`. `expiries` and `tenors` also choose among them."
        )
    # To first order, a normal volatility is volatility * (1 - speed * (expiry + tenor) / 2).
    if np.ptp(ends) < _LEAST_SPREAD:
        raise InputError(
            f"{quotes.name}: all the swaps end within {_LEAST_SPREAD:g} years of each other, so their prices cannot "
            "tell the speed from the volatility. Add swaptions with a shorter or a longer expiry plus tenor."
        )


def _refuse_if_lognormal(quotes: SwaptionVolatilities, forwards: Floats) -> None:
    """Where rates are low, 60 is as likely to be a lognormal 60% as 60 basis points."""
    written = quotes.volatilities / BASIS_POINT
    as_normal = float(np.median(written / 100 * forwards))
    if (forwards > 0).all() and as_normal < _HIGHEST_USUAL:
        typical = np.median(written)
        raise InputError(
            f"{quotes.name} does not say what its numbers are. {typical:.3g} could be a normal volatility in basis "
            f"points, or a lognormal one of {typical:.3g}%, which on this curve is about {as_normal / BASIS_POINT:.0f} "
            f'basis points. If they are normal, set `unit` to "basis-points". If they are lognormal: '
            f"{CONVERSION_ADVICE}"
        )


def calibrate(curve: Curve, quotes: SwaptionVolatilities) -> Calibration:
    """The speed, of 0 or more, and the volatility that minimise the sum of (model price / market price - 1)^2."""
    from scipy.optimize import least_squares  # slow to import

    _require_enough(curve, quotes)
    swaps = _Swaps.of(curve, quotes.expiries, quotes.tenors)
    if quotes.may_be_lognormal:
        _refuse_if_lognormal(quotes, swaps.forwards)
    market_prices = quotes.volatilities * swaps.vegas

    def errors(parameters: Floats) -> Floats:
        return swaps.prices(parameters[0], parameters[1]) / market_prices - 1

    def start_at(speed: float) -> Floats:
        """Prices are nearly in proportion to the volatility, so the best one for a speed is a regression."""
        trial = float(np.median(quotes.volatilities))
        ratios = swaps.prices(speed, trial) / market_prices
        return np.array([speed, min(trial * ratios.sum() / (ratios @ ratios), MOST_RATE_VOLATILITY)])

    start = min(map(start_at, _START_SPEEDS), key=lambda parameters: float(np.sum(errors(parameters) ** 2)))
    # Unlike the default method, "dogbox" lands on a bound exactly.
    found = least_squares(
        errors,
        start,
        jac="3-point",
        bounds=([0.0, LOWEST_VOLATILITY / 10], [_MOST_SPEED, MOST_RATE_VOLATILITY]),
        method="dogbox",
        x_scale=[0.1, start[1]],
        xtol=1e-10,
        ftol=1e-14,
        gtol=1e-12,
    )
    if not found.success:
        raise InputError(f"{quotes.name}: the fit of Hull-White did not converge. Look for a quote that is far out.")
    speed, volatility = map(float, found.x)
    model = swaps.prices(speed, volatility) / swaps.vegas
    return Calibration(quotes.name, speed, volatility, quotes.expiries, quotes.tenors, quotes.volatilities, model)
