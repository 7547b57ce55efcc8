import numpy as np
import pytest
from in_memory import fit_adaptive
from scipy.special import ndtri

from scrflow.storage.readers.samples import SampleFiles, read_fitting, read_scenarios, read_valued
from scrflow.storage.readers.tables import TableFile
from scrflow.storage.writers.csv_writer import csv_text
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.drivers.driver import DriverTable
from scrflow.tasks.drivers.space import DriverSpace, space_filling
from scrflow.tasks.errors import InputError

INPUTS = "Run,rate,lapse\n1,0.01,1.5\n2,0.02,0.5\n1000,0.03,1.0\n"
RESULTS = "Stress,o1\n1000,30\n001,10\n2.0,20\n"


def read(reader=read_fitting, drivers=None, options=None, **texts):
    files = SampleFiles(**{key: f"{key}.csv" for key in texts}, **options or {})
    return reader(files, lambda name: texts[name.removesuffix(".csv")].encode(), drivers)


@pytest.mark.parametrize(
    "files",
    [
        {"inputs": INPUTS, "results": RESULTS, "standard_errors": "id,Output\n9,\n2,2\n1,1\n1.000,3\n"},
        {"inputs": INPUTS, "results": "id,stderr,NAV\n2,2,20\n1,1,10\n1000,3,30\n"},
        {"inputs": "n,rate,value,lapse,Standard error\n1,0.01,10,1.5,1\n2,0.02,20,0.5,2\n1000,0.03,30,1,3\n"},
    ],
)
def test_joins_on_the_id_and_never_takes_it_for_a_driver(files):
    sample = Sample.from_arrays(read(**files).to_arrays())
    assert {name: x.tolist() for name, x in sample.state.items()} == {
        "rate": [0.01, 0.02, 0.03],
        "lapse": [1.5, 0.5, 1],
    }
    assert sample.ids.tolist() == ["1", "2", "1000"]
    assert (sample.values.tolist(), sample.standard_errors.tolist()) == ([10, 20, 30], [1, 2, 3])


def test_named_drivers_are_found_in_any_order_and_may_be_constant_outside_the_fit():
    text = b"id,note,Lapse,rate\na,base,1,0.01\nb,up,1,0.02\n"
    sample = read_scenarios(TableFile(file="world.csv"), lambda _: text, ["rate", "lapse"])
    assert sample.inputs.tolist() == [[0.01, 0.02], [1, 1]]
    assert Sample.from_arrays(sample.to_arrays()).values is None
    assert read(read_valued, inputs="id,x,value\n1,0,5\n").values.tolist() == [5]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"results": "id,v\n1,1\n2,2\n"}, 'results.csv lacks 1 of the 3 ids in inputs.csv: "1000"'),
        ({"results": RESULTS + "7,7\n"}, 'inputs.csv lacks 1 of the 4 ids in results.csv: "7".*row 5'),
        ({"results": RESULTS + "2,7\n"}, 'row 5.*"2" is a duplicate of the one in row 4'),
        ({"results": RESULTS + ",7\n"}, "row 5.*expected a scenario id"),
        ({"results": RESULTS.replace("20", "#N/A")}, 'row 4, column "o1".*#N/A'),
        ({"results": "id,a,b\n1,1,1\n2,2,2\n1000,3,3\n"}, "Set `value_column`"),
        ({"standard_errors": "id,e\n1,1\n2,-2\n1000,3\n"}, "row 3.*at least 0"),
        ({"inputs": "id,rate,lapse\n1,1,4\n2,2,4\n1000,3,4\n"}, 'driver "lapse" is constant, at 4'),
        ({"inputs": INPUTS.replace("lapse", "rate")}, "same name"),
        ({"inputs": INPUTS.replace("lapse", "value")}, "taken for a driver"),
        ({"drivers": ["rate", "equity"]}, 'no column "equity"'),
        ({"inputs": "rate,lapse\n0.011,1\n0.022,2\n"}, '"rate", must be the scenario id'),
        ({"drivers": ["run"]}, "must be the scenario id"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        read(**{"inputs": INPUTS, "results": RESULTS} | changes)


def test_a_design_valued_elsewhere_and_shuffled_gives_the_known_quantile():
    generator, normal = np.random.default_rng(1), DriverTable(base=0, distribution="normal", deviation=1)
    space = DriverSpace.of({"a": normal, "b": normal})
    design = space_filling(space.ranges, generator.standard_normal((2, 2000)))
    values = np.exp(0.06 * design["a"] + 0.08 * design["b"])
    inputs = csv_text(["scenario", *design], zip(range(2000), *(x.tolist() for x in design.values()), strict=True))
    results = csv_text(["run", "funds"], [(i, values.item(i)) for i in generator.permutation(2000).tolist()])
    sample = read(inputs=inputs, results=results)
    forecast = fit_adaptive(sample.state, sample.values)[0].predict(space.real_world(generator.normal(size=(2, 10**5))))
    assert np.mean(forecast < np.exp(0.1 * ndtri(0.005))) == pytest.approx(0.005, abs=4 * np.sqrt(0.005 / 10**5))
