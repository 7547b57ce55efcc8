import io

import numpy as np
import openpyxl
import pytest

from scrflow.storage.readers.curves import CurveFile, read_curve
from scrflow.tasks.actuarial.curve import Curve
from scrflow.tasks.errors import InputError

WIDE = "\ufeffCountry,Euro,Czech Republic\n 1 , -0.003 , 0.06 \n 2 , 0.01 , 0.05 \n"


def eiopa():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, adjustment in (("RFR_spot_no_VA", 0), ("RFR_spot_with_VA", 13)):
        sheet, extra = book.create_sheet(name), adjustment / 1e4
        rows = [[], ["Main menu", "Euro", "Japan", "Chile"], [None, "EUR_31_12", "JP_31_12", "CL_31_12"]]
        rows += [[label, 1, 1, 1] for label in ("Coupon_freq", "LLP", "Convergence", "UFR", "alpha", "CRA")]
        rows += [["VA", adjustment, adjustment, "n/a"], *([n, n / 100 + extra, extra - n / 1e3, 0.04] for n in (1, 2))]
        for row in rows:
            sheet.append([None, *row])
    book.save(file)
    return file.getvalue()


def read(data, **options):
    return read_curve("rates", data if isinstance(data, bytes) else data.encode(), CurveFile(file="rates", **options))


@pytest.mark.parametrize(
    ("data", "options", "rates"),
    [
        (eiopa(), {"currency": "eur"}, [0.01, 0.02]),
        (eiopa(), {"country": "Japan", "volatility_adjustment": False}, [-0.001, -0.002]),
        (eiopa(), {"currency": "JPY", "volatility_adjustment": True}, [0.0003, -0.0007]),
        (eiopa(), {"country": "Chile", "volatility_adjustment": True}, [0.04, 0.04]),
        (WIDE, {"currency": "CZK"}, [0.06, 0.05]),
        (WIDE, {"country": "euro"}, [-0.003, 0.01]),
        ("rate;maturity\n2,5%;2\n1,5%;1\n0%;0\n", {}, [0.015, 0.025]),
        ("term,spot (%)\n1,-0.3\n2,0.2\n", {"unit": "percent"}, [-0.003, 0.002]),
    ],
    ids=range(8),
)
def test_reads_the_chosen_curve(data, options, rates):
    curve = Curve.from_arrays(read(data, **options).to_arrays())
    assert curve.spot_rates == pytest.approx(rates)
    assert np.exp(curve.log_bond([0, 1, 2])) == pytest.approx([1, 1 / (1 + rates[0]), (1 + rates[1]) ** -2])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (eiopa(), {}, 'several curves.*"Euro", "Japan", "Chile"'),
        (eiopa(), {"currency": "USD"}, 'currencies are "EUR", "CLP", "JPY"'),
        (
            eiopa(),
            {"country": "Euro", "sheet": "RFR_spot_no_VA", "volatility_adjustment": True},
            "no volatility adjustment",
        ),
        (eiopa(), {"country": "Euro", "sheet": "RFR_spot_with_VA", "volatility_adjustment": False}, "of 13"),
        (WIDE, {"country": "Italy"}, 'curves are "Euro", "Czech Republic"'),
        (WIDE, {"country": "Euro", "volatility_adjustment": True}, "used as they stand"),
        ("term,rate\n1,3.1\n2,3.2\n", {}, "row 2.*set `unit`"),
        ("term,rate in %\n1,0.1\n2,0.2\n", {}, "may be in per cent"),
        ("term,rate\n1,0.03\n1,0.04\n", {}, "row 3.*each maturity once"),
        ("term,rate\n1,0.03\n2,\n", {}, "row 3.*an empty cell"),
        ("term,forward\n1,0.03\n2,0.04\n", {}, "expected spot rates"),
        ("days,rate\n1,0.03\n2,0.04\n", {}, "in years"),
    ],
    ids=range(12),
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(InputError, match=message):
        read(data, **options)


@pytest.mark.parametrize("rates", [(0.125, 0.25, 0.5), (-0.09, -0.06, -0.04), (0.005, 0.06, 0.11)])
def test_rates_that_may_be_low_per_cents_need_their_unit(rates):
    text = "maturity,rate\n" + "".join(f"{year},{rate}\n" for year, rate in zip((1, 4, 9), rates, strict=True))
    with pytest.raises(InputError, match=r'may be in per cent\. Set `unit` to "percent" if its'):
        read_curve("c", text.encode())
    for unit, scale in (("percent", 100), ("fraction", 1)):
        found = read_curve("c", text.encode(), CurveFile(file="c", unit=unit))
        assert found.spot_rates * scale == pytest.approx(rates)
