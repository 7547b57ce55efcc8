"""One known curve in many layouts and quotes."""

import functools

import numpy as np
import pytest
from saved_tables import Percent, following, indexed, saved

from scrflow.storage.readers.curves import CurveFile, read_curve
from scrflow.tasks.errors import InputError

YEARS = np.arange(1, 13)
SPOT = 0.03 - 0.012 * np.exp(-YEARS / 4)
FACTORS = (1 + SPOT) ** -YEARS
PAR = (1 - FACTORS) / np.cumsum(FACTORS)
FORWARD = np.append(1, FACTORS[:-1]) / FACTORS - 1


def table(headings, *columns):
    return [headings.split("|"), *map(list, zip(*(np.array(c, object).tolist() for c in columns), strict=True))]


def read(data, **options):
    return read_curve("c", data if isinstance(data, bytes) else saved(data), CurveFile(file="c", **options))


def assert_known(curve):
    assert curve.maturities.tolist() == YEARS.tolist()
    np.testing.assert_allclose(curve.spot_rates, SPOT, rtol=1e-10)


def stacked(heading, first, second):
    return table(f"{heading}|term|rate", [first] * 12 + [second] * 12, [*YEARS, *YEARS], [*2 * SPOT, *SPOT])


PLAIN = table("maturity|rate", YEARS, SPOT)
UNAMBIGUOUS = {
    "pandas": (indexed(table("t|EUR", YEARS, SPOT)), {"currency": "EUR"}),
    "pandas, unknown heading": (indexed(table("Vade|EUR", YEARS, SPOT), "Unnamed: 0"), {}),
    "index set to maturities": (table("|EUR", YEARS, SPOT), {}),
    "maturity last": (table("Zins|Laufzeit in Jahren", SPOT, YEARS), {}),
    "tenors": (table("Tenor|Zero rate", ["12M", *(f"{n}Y" for n in YEARS[1:])], SPOT), {}),
    "months": (table("Monate|Zins", 12 * YEARS, SPOT), {}),
    "remarks and a source": ([*table("term|rate|remark", YEARS, SPOT, ["liquid"] * 12), ["Source: the bank"]], {}),
    "dated": (table("year|t|rate", [2024] * 12, YEARS, SPOT), {"column": "rate"}),
    "title": ([["Curve from swaps, with an ultimate forward rate of 3.3%"], *PLAIN], {}),
    "properties above": ([["Valuation date", "2024-12-31"], ["Reporting month", 12], *PLAIN], {}),
    "row of units": ([["", "t", "EUR"], ["-", "years", "-"], *indexed(PLAIN)[1:]], {}),
    "French": (table("Maturité|Taux zéro coupon par an", YEARS, SPOT), {}),
    "per cent": (table("term|rate in %", YEARS, 100 * SPOT), {}),
    "continuous": (table("term|Spot, continuously compounded", YEARS, np.log1p(SPOT)), {}),
    "semi-annual": (table("term|Zero rate (semi-annual)", YEARS, 2 * np.sqrt(1 + SPOT) - 2), {}),
    "factors": (table("Laufzeit|Diskontfaktor", YEARS, FACTORS), {}),
    "Czechia": (table("term|Euro|Czechia", YEARS, 2 * SPOT, SPOT), {"currency": "CZK"}),
    "Türkiye": (table("term|Euro|Türkiye", YEARS, 2 * SPOT, SPOT), {"country": "Turkey"}),
    "currencies in rows": (stacked("Currency", "USD", "EUR"), {"currency": "EUR"}),
}
ASKING = {
    "par": (table("Tenor|Par swap rate", YEARS, PAR), {"holds": "par"}),
    "swap": (table("Tenor|EUR Swap", YEARS, PAR), {"holds": "par"}),
    "Terminzins": (table("Laufzeit|Terminzins", YEARS, FORWARD), {"holds": "forward"}),
    "forward by title": ([["One-year forward rates"], *table("term|EUR", YEARS, FORWARD)], {"holds": "forward"}),
    "forward by label": (table("term|kind|EUR", YEARS, ["fwd"] * 12, FORWARD), {"holds": "forward"}),
    "continuous by title": (
        [["Stetige Zinsen"], *table("t|EUR", YEARS, np.log1p(SPOT))],
        {"compounding": "continuous"},
    ),
    "discount rate": (table("term|Discount rate", YEARS, SPOT), {"holds": "spot"}),
    "unnamed factors": (table("term|v", YEARS, FACTORS), {"holds": "discount-factor"}),
    "unnamed per cent": (table("term|rate", YEARS, 100 * SPOT), {"unit": "percent"}),
    "basis points": (table("term|rate", YEARS, 1e4 * SPOT), {"unit": "basis-points"}),
    "unnamed months": (table("term|rate", 12 * YEARS, SPOT), {"maturity_unit": "months"}),
    "rival year": (table("term|2023|2024", YEARS, 2 * SPOT, SPOT), {"column": "2024"}),
    "rival country": (table("term|Euro|Japan", YEARS, 2 * SPOT, SPOT), {"country": "Japan"}),
    "dates in rows": (stacked("date", "2023-12-31", "2024-12-31"), {"where": {"date": "2024-12-31"}}),
    "counter": (table("Rivi|Vade|EUR", YEARS - 1, YEARS, SPOT), {"maturity_column": "Vade", "country": "EUR"}),
}


@pytest.mark.parametrize("name", UNAMBIGUOUS)
def test_an_unambiguous_layout_is_read(name):
    assert_known(read(UNAMBIGUOUS[name][0], **UNAMBIGUOUS[name][1]))


@pytest.mark.parametrize("name", ASKING)
def test_the_advice_leads_to_the_known_curve(name):
    assert_known(following(functools.partial(read, ASKING[name][0]), ASKING[name][1]))


def test_a_row_index_alone_is_no_maturity():
    with pytest.raises(InputError, match="row index"):
        read(indexed(table("EUR", SPOT)))


def test_forward_rates_that_start_at_their_maturity_are_refused():
    with pytest.raises(InputError, match="period ends"):
        read(table("t|forward", YEARS - 1, FORWARD), holds="forward")


def test_par_bonds_are_worth_par_between_sparse_maturities():
    quotes = {0.5: 0.01, 2: 0.02, 10: 0.035}
    curve = read([["term", "rate"], *quotes.items()], holds="par", compounding="semi-annual")
    for years, rate in quotes.items():
        factors = np.exp(curve.log_bond(np.arange(1, 2 * years + 1) / 2))
        assert rate / 2 * factors.sum() + factors[-1] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("form", ["german", "xlsx", "ods", "xls"])
@pytest.mark.parametrize("options", [{}, {"unit": "percent"}])
def test_a_cell_in_per_cent_is_scaled_once(form, options):
    for rates in (list(map(Percent, SPOT)), [*map(Percent, SPOT[:6]), *(100 * SPOT[6:]).tolist()]):
        assert_known(read(saved([[], *table("|Maturity|Spot (%)", [""] * 12, YEARS, rates)], form), **options))
