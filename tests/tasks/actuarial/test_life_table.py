import numpy as np
import pytest

from scrflow.tasks.actuarial.life_table import LifeTable, makeham_table
from scrflow.tasks.errors import InputError

TABLE = LifeTable("short", 60, np.array([0.1, 0.2, 0.5]))


def test_survival_has_a_constant_force_within_a_year():
    found = TABLE.survival([60, 60, 60.5, 61.25], [0, 2, 1, 0.5])
    np.testing.assert_allclose(found, [1, 0.72, 0.72**0.5, 0.8**0.5])
    np.testing.assert_allclose(TABLE.force([60, 61.9]), -np.log([0.9, 0.8]))


def test_the_table_closes_after_its_last_age():
    assert TABLE.last_age == 62
    np.testing.assert_allclose(TABLE.survival([60, 60, 60, 70, 70], [3, 3.01, 50, 0, 1]), [0.36, 0, 0, 1, 0])
    assert TABLE.force(63) == np.inf


def test_a_certain_death_spoils_no_other_age():
    table = LifeTable("gap", 0, np.array([0.1, 1.0, 0.5]))
    np.testing.assert_allclose(table.survival([0, 0, 2], [1, 1.5, 1]), [0.9, 0, 0.5])


@pytest.mark.parametrize(
    ("sex", "a", "b", "c"), [("male", 2.38e-4, 7.81e-6, 0.1103), ("female", 1.37e-4, 3.23e-6, 0.116)]
)
def test_makeham_survival_is_the_closed_form(sex, a, b, c):
    years = np.arange(72)
    expected = np.exp(-a * years - b / c * (np.exp(c * (50 + years)) - np.exp(c * 50)))
    np.testing.assert_allclose(makeham_table(sex).survival(50, years), expected, rtol=1e-9)


def test_bad_input_is_named():
    with pytest.raises(InputError, match="age 61"):
        LifeTable("per mille", 60, np.array([0.9, 1.2]))
    with pytest.raises(InputError, match="starts at age 60"):
        TABLE.survival(59, 1)
    with pytest.raises(InputError, match="0 or more years"):
        TABLE.survival(60, -1)
