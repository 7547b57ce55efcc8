"""Workbooks whose values can be read, and whose formats cannot."""

import io
import zipfile

import pytest
from saved_tables import Percent, saved

from scrflow.storage.readers.curves import CurveFile, read_curve
from scrflow.tasks.errors import InputError


def with_flawed_styles(rows):
    with zipfile.ZipFile(io.BytesIO(saved(rows, "xlsx"))) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'patternType="gray125"', b'patternType="grey"'))
    return file.getvalue()


@pytest.mark.parametrize("save", [with_flawed_styles, lambda rows: saved(rows, "xlsb")])
@pytest.mark.parametrize("is_in_a_row", [False, True])
def test_a_number_is_divided_only_if_it_cannot_be_in_per_cent_already(save, is_in_a_row):
    def read(rates, **options):
        rows = [["maturity", "spot"], *zip([1, 2, 3], rates, strict=True)]
        if is_in_a_row:
            rows = [["Date", "1Y", "2Y", "3Y"], ["2025-06-30", *rates]]
        return read_curve("c", save(rows), CurveFile(file="c", **options)).spot_rates.tolist()

    formatted = [Percent(0.03), Percent(0.04), Percent(0.05)]
    assert read(formatted) == read(formatted, unit="fraction") == read([3, 4, 5], unit="percent") == formatted
    with pytest.raises(InputError, match=r"0\.04 is to be divided by 100.*Save it as"):
        read([3, Percent(0.04), 5], unit="percent")
