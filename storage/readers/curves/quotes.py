"""What a curve's numbers are: their kind, compounding and unit; and the spot rates that they imply."""

import re
from dataclasses import dataclass

import numpy as np

from scrflow.storage.readers.curves.options import Compounding, CurveFile, Kind
from scrflow.storage.readers.tables import Problems, Table
from scrflow.storage.readers.tables.columns import filled_columns, holds_numbers
from scrflow.storage.readers.tables.wording import stated_scale, words
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

_LOWEST_RATE, _HIGHEST_RATE = -0.1, 0.6  # beyond them, another unit is likelier
_LOW_RATE, _HIGH_RATE, _WIDE_RANGE = -0.03, 0.15, 0.08  # beyond them, per cents are as likely as fractions
_HIGHEST_FACTOR = 2.0
_NEAR_PAR = 0.2  # the first discount factor is within this of 1
_WIDEST_FORWARD = 1.0  # the bootstrap looks for a continuous forward rate within this of 0

_PERIODS = {"annual": 1, "semi-annual": 2, "quarterly": 4, "monthly": 12}
_SCALES = {"fraction": 1, "percent": 100, "basis-points": 10_000}
_SPOT = re.compile(r"\b(spot|zero|zc|kassa|nullkupon|comptant)")
_FACTOR = re.compile(
    r"\b(discount ?factors?|df|(diskont\w*|abzinsungs)faktor(en)?|facteurs? d actualisation|fattor[ei] di sconto|"
    r"factor(es)? de descuento|(zero|zc|zcb) ?(coupon )?(bond )?prices?|prix (du |des )?(zero|zc))\b"
)
_OTHER_KIND = re.compile(
    r"forward|\bfwd|termin(zins|satz|rate)|\ba terme\b|\ba termine\b|\ba plazo$|termijn|\binst(antaneous)?\b|"
    r"\bpar\b(?! (an|annee|maturite|echeance|pays|devise))|"
    r"\bpari\b|\bpar(rendite|zins|satz)|yields? to maturity|\bytm\b"
)
_PERHAPS_OTHER = re.compile(r"swap|\b(irs|ois)\b|(?<!zero )\bcoupon")
_PERHAPS_NO_RATE = re.compile(
    r"discount|diskont|price|prix|preis|fa[ck]tor|deflator|^(\w+ )?(spread|inflation)|shock|volatilit(y|ies)$"
)
_INCIDENTAL = re.compile(r"ultimate forward|forward looking|(from|aus|based on|to) (\w+ ){0,2}swap\w*|no coupon")
_COMPOUNDINGS: dict[Compounding, str] = {
    "continuous": r"continu(?!ed)|stetig|kontinuierlich|force of interest|zinsintensitat",
    "semi-annual": r"semi ?annual|half ?yearly|halbjahrlich|semestr|bond equivalent",
    "quarterly": r"quarterly compound|compounded quarterly|compounding quarterly",
    "monthly": r"monthly compound|compounded monthly|compounding monthly",
    "annual": r"annual(ly)? (compound|effective)|compound(ed|ing) annual|effective",
}
_PERHAPS_CONTINUOUS = re.compile(r"\b(cont|cc|log|nacc)\b")
_HOLDS = (
    'Set `holds` to\n  "spot" for zero-coupon rates\n  "par" for par yields or swap rates\n  "forward" for rates from '
    'the maturity before to this one\n  "discount-factor" for the price of 1'
)


@dataclass(frozen=True)
class Quotes:
    values: Floats
    """As fractions."""
    kind: Kind
    compounding: Compounding


def _surroundings(table: Table) -> list[str]:
    """The titles, the sheet's name, and what a column says of every row."""
    labels = [i for i in filled_columns(table) if len(table.distinct(i)[0]) == 1 and not holds_numbers(table, i)]
    return [*table.titles, table.body.sheet, *(f"{table.headings[i]} {table.text(i)[0]}" for i in labels)]


def _kind(place: str, heading: str, around: str) -> Kind:
    """Par and forward rates are quoted in more than one way, so they are never converted without a key."""
    if _FACTOR.search(heading):
        return "discount-factor"
    for text, source in ((_INCIDENTAL.sub(" ", heading), "heading"), (_INCIDENTAL.sub(" ", around), "title")):
        is_spot = _SPOT.search(text)
        if is_spot and source == "title" and not _FACTOR.search(text):
            return "spot"
        doubt = _OTHER_KIND.search(text) or _FACTOR.search(text) or (not is_spot and _PERHAPS_OTHER.search(text))
        if doubt or (source == "heading" and _PERHAPS_NO_RATE.search(text) and not re.search("spot|zero rate", text)):
            raise InputError(f"{place}: expected spot rates, and by its {source} it may hold others. {_HOLDS}")
        if is_spot:
            break
    return "spot"


def _compounding(place: str, heading: str, around: str) -> Compounding:
    in_heading, in_title = (
        [name for name, pattern in _COMPOUNDINGS.items() if re.search(pattern, text)] for text in (heading, around)
    )
    if len(in_heading) == 1:
        return in_heading[0]
    if _PERHAPS_CONTINUOUS.search(heading):
        in_heading.append("continuous")
    if other := [name for name in in_heading or in_title if name != "annual"]:
        raise InputError(f'{place} may not be compounded annually. Set `compounding` to "{other[0]}" or "annual".')
    return "annual"


def _scale(table: Table, column: int, plain: Floats, highest: float) -> int:
    """Of the `plain` cells, which have no unit of their own, where the job states none."""
    largest = float(np.abs(plain).max(initial=0))
    in_heading = table.scale_in_heading(column)
    if in_heading in _SCALES.values() and largest > highest:
        return in_heading or 1
    in_title = highest < 1 and 100 in map(stated_scale, table.titles)
    if len(plain) and (in_title or in_heading == 100) and largest <= highest:
        raise InputError(f'{table.about(column)} may be in per cent. Set `unit` to "percent" or "fraction".')
    return 1


def read_quotes(table: Table, column: int, options: CurveFile, *, is_eiopa: bool) -> Quotes:
    """EIOPA writes fractions, however high the rates."""
    place, problems = table.about(column), Problems()
    heading, around = words(table.names[column]), " ".join(map(words, _surroundings(table)))
    kind = options.holds or _kind(place, heading, around)
    is_factor = kind == "discount-factor"
    compounding = options.compounding or ("annual" if is_factor else _compounding(place, heading, around))
    values, is_scaled = table.numbers(column, problems), table.is_scaled(column)
    problems.raise_any()
    highest = _HIGHEST_FACTOR if is_factor else _HIGHEST_RATE
    scale = _SCALES[options.unit] if options.unit else _scale(table, column, values[~is_scaled], highest)
    values = table.fractions(column, values, scale)
    if is_factor:
        advice = 'If prices are for 100, set `unit` to "percent".' if scale == 1 and values.max() > highest else ""
        table.reject((values <= 0) | (values > highest), column, problems, "a discount factor such as 0.97", advice)
    else:
        wrong = (values > (0.999 if options.unit else highest)) | (values < _LOWEST_RATE)
        expected = f"a {kind} rate such as 0.03"
        table.reject(wrong & is_scaled, column, problems, expected, "The cell is itself in per cent: correct it.")
        table.reject(wrong & ~is_scaled, column, problems, expected, _unit_advice(values * scale, options))
    problems.raise_any()
    plain = values[~is_scaled]
    if len(plain) and not (is_factor or options.unit or is_eiopa) and scale == 1 and _may_be_per_cent(plain):
        rate = plain[np.abs(plain).argmax()]
        raise InputError(
            f'{place} may be in per cent. Set `unit` to "percent" if its {rate:g} means {rate:g}%, or to "fraction" '
            f"if it means {100 * rate:g}%."
        )
    return Quotes(values, kind, compounding)


def _may_be_per_cent(rates: Floats) -> bool:
    """As those of the yen and the franc, which have stayed within a few tenths of a per cent for years."""
    return bool(rates.min() < _LOW_RATE or rates.max() > _HIGH_RATE or np.ptp(rates) > _WIDE_RANGE)


def _unit_advice(written: Floats, options: CurveFile) -> str:
    if options.holds is None and 0 < written[-1] < written[0] and abs(written[0] - 1) < _NEAR_PAR:
        return 'For discount factors, set `holds` to "discount-factor"; if 3 means 3%, set `unit` to "percent".'
    if written.max() >= 100 or written.min() < 100 * _LOWEST_RATE:
        return 'If the file writes 300 for 3%, set `unit` to "basis-points".'
    meant = '; if the rate is meant, to "fraction"' if written.max() < 0.999 and written.min() >= _LOWEST_RATE else ""
    return f'If the file writes 3 for 3%, set `unit` to "percent"{meant}.'


def _continuous(rates: Floats, compounding: Compounding) -> Floats:
    if compounding == "continuous":
        return rates
    return np.asarray(_PERIODS[compounding] * np.log1p(rates / _PERIODS[compounding]))


def _bootstrap(name: str, years: Floats, rates: Floats, periods: int) -> Floats:
    """The log discount factors at which each bond is worth 1. Its first coupon may be for a short period."""
    from scipy.optimize import brentq  # slow to import, and seldom needed

    knots, logs = np.append(0.0, years), np.zeros(len(years) + 1)

    def excess(forward: float, i: int) -> float:
        logs[i] = logs[i - 1] - forward * (knots[i] - knots[i - 1])
        dates = knots[i] - np.arange(max(np.ceil(knots[i] * periods - 1e-9), 1))[::-1] / periods
        factors = np.exp(np.interp(dates, knots[: i + 1], logs[: i + 1]))
        return float(rates[i - 1] * np.diff(dates, prepend=0.0) @ factors + factors[-1] - 1)

    for i in range(1, len(knots)):
        if not excess(-_WIDEST_FORWARD, i) > 0 > excess(_WIDEST_FORWARD, i):
            raise InputError(f"{name}: no discount factor fits the par rate at {knots[i]:g} years. Check that rate.")
        excess(brentq(excess, -_WIDEST_FORWARD, _WIDEST_FORWARD, args=(i,), xtol=1e-15), i)
    return logs[1:]


def annual_spot_rates(name: str, years: Floats, quotes: Floats, kind: Kind, compounding: Compounding) -> Floats:
    """`years` are above 0 and rise. A forward rate is level from the maturity before to its own."""
    if kind == "spot":
        return quotes if compounding == "annual" else np.expm1(_continuous(quotes, compounding))
    if kind == "discount-factor":
        logs = np.log(quotes)
    elif kind == "forward":
        logs = -np.cumsum(_continuous(quotes, compounding) * np.diff(years, prepend=0.0))
    elif compounding == "continuous":
        raise InputError(
            f'{name}: par rates have coupons. Set `compounding` to how often they are paid, such as "annual".'
        )
    else:
        logs = _bootstrap(name, years, quotes, _PERIODS[compounding])
    return np.asarray(np.expm1(-logs / years))
