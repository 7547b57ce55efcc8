"""Real-world scenarios are equally likely, and a column that says otherwise is never passed over."""

import numpy as np
import pytest

from scrflow.storage.readers.samples import ScenarioFile, read_scenarios
from scrflow.tasks.errors import InputError

RISING = np.arange(1, 41)


def read(heading, cells, **keys):
    text = f"id,spread,{heading}\n" + "".join(f"{i},{i / 7:.4f},{cell}\n" for i, cell in enumerate(cells))
    return read_scenarios(ScenarioFile(file="world.csv"), lambda _: text.encode(), ["spread"], **keys)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Scenario weight", RISING / 10),
        ("Wahrscheinlichkeit", [f"{n / 8.2:.3f}%" for n in RISING]),
        ("count", RISING),
        ("prob", ["1/20"] * 10 + ["1/60"] * 30),
        ("probability", [0.001] * 40),
        ("return period", RISING * 5),
        ("lr", RISING / RISING.sum()),
    ],
)
def test_unequal_chances_are_refused_by_name(heading, cells):
    with pytest.raises(InputError, match=f'column "{heading}" seems to say how likely'):
        read(heading, cells)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("weight", [1] * 40),
        ("probability", [0.025] * 40),
        ("percentile", RISING / 40),
        ("lapse_probability", RISING / 99),
    ],
)
def test_equal_chances_and_other_columns_are_harmless(heading, cells):
    assert len(read(heading, cells)) == 40


def test_a_driver_may_be_called_like_a_weight():
    assert len(read("p", RISING / 99, other_drivers=["p"])) == 40


def test_predictions_are_by_row_and_say_so():
    assert len(read("weight", RISING, ids_optional=True, echo=(echo := []))) == 40
    assert 'column "weight" is not used' in echo[0]
