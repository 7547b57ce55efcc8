"""Tables of likelihoods in whole runs, and stores that were made from another reading of them."""

import numpy as np
import pytest

from scrflow.pipeline import InputError, Job, resume, run
from scrflow.pipeline.loading.model_files import marginals
from scrflow.storage.readers.marginal_file import MarginalReading
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.capital.table_ends import require_tables_to_reach
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.empirical import Empirical
from scrflow.tasks.models.external import External

CURVE = "RP,storm\n10,30\n100,250\n200,400\n5000,900\n"


def group(folder, text, **drivers):
    (folder / "storm.csv").write_text(text)
    storm = {"base": 0.0, "distribution": "empirical", "table": str(folder / "storm.csv")}
    drivers = {"storm": storm} | {name: keys or storm for name, keys in drivers.items()}
    model = {"name": "group", "units": {name: {"loss": name} for name in drivers}, "risk_drivers": drivers}
    return Job(model=model, method={"forecast": 8192}, cluster={"kind": "inline"})


@pytest.mark.parametrize(
    ("text", "misread", "scr"),
    [
        (CURVE, Empirical(np.array([30.0, 250, 400, 900]), None), 400),
        ("storm,weight\n30,1\n250,1\n400,1\n", Empirical(np.array([30.0, 250, 400]), np.ones(3)), 400),
    ],
)
def test_a_store_of_a_misread_table_opens_and_is_not_mixed(tmp_path, monkeypatch, text, misread, scr):
    job, old = group(tmp_path, text), tmp_path / "old.zarr"
    with monkeypatch.context() as earlier:
        earlier.setattr(marginals, "read_marginal", lambda *_: MarginalReading(misread, 0.0, "", ""))
        wrong = run(job, old).scr
    with pytest.raises(InputError, match=r"another reading.*marginal storm"):
        run(job, old)
    assert resume(old).scr == wrong != pytest.approx(scr, rel=0.1)
    assert run(job, tmp_path / "new.zarr").scr == pytest.approx(scr, rel=0.02)


def test_a_tail_alone_cannot_be_added_to_other_drivers(tmp_path):
    with pytest.raises(InputError, match="at least to the median"):
        run(group(tmp_path, CURVE, other={"base": 0.0, "distribution": "normal", "deviation": 50.0}))


def test_a_tail_alone_is_refused_for_the_life_insurer_whose_other_drivers_are_not_listed(tmp_path):
    (tmp_path / "lapse.csv").write_text("RP,lapse\n10,1.2\n100,1.5\n200,1.6\n5000,2.1\n")
    drivers = {"lapse": {"distribution": "empirical", "table": str(tmp_path / "lapse.csv")}}
    model = {"name": "life-insurer", "risk_drivers": drivers}
    with pytest.raises(InputError, match="at least to the median"):
        run(Job(model=model, method={"name": "nested", "outer": 2000, "inner": 2}, cluster={"kind": "inline"}))


def test_drivers_can_share_a_file_of_samples(tmp_path):
    rows = "".join(f"{7 * i % 1000},{i % 2}\n" for i in range(1000))
    result = run(group(tmp_path, "storm,hail\n" + rows, hail=None))
    assert result.scr == pytest.approx(995, abs=2) and result.warnings == []


def test_a_curve_must_reach_every_level_that_is_asked_for(tmp_path):
    job, store = group(tmp_path, "RP,storm\n10,30\n100,250\n200,400\n"), tmp_path / "run.zarr"
    assert run(job, store).scr == pytest.approx(400, rel=0.02)
    for change in ({"risk.level": 0.998}, {"method.what_if.levels": [0.99, 0.998]}):
        with pytest.raises(InputError, match=r'"storm".*highest 0\.50%, beyond 400.*1 in 500'):
            resume(store, changes=change)


@pytest.mark.parametrize(
    ("ends", "short"),
    [((0.01, 0.999), "lowest"), ((0.001, 0.95), "highest"), ((0.02, 0.6), "lowest"), ((0.005, 0.6), None)],
)
def test_each_tail_that_an_index_describes_must_reach_the_level(ends, short):
    index = {"distribution": "empirical", "values": [0.6, 1.0, 1.3], "probabilities": [ends[0], 0.45, ends[1]]}
    model = Model(External(risk_drivers={"index": index | {"base": 1.0}}, exchange="requests"))
    require_tables_to_reach(model, 0.9)
    if short:
        with pytest.raises(InputError, match=f"its {short}"):
            require_tables_to_reach(model, 0.995)
    else:
        require_tables_to_reach(model, 0.995)


def test_a_store_from_before_likelihoods_were_read_says_so_until_its_file_is_read_again(tmp_path, capsys):
    job, store = group(tmp_path, CURVE), tmp_path / "run.zarr"
    run(job, store)
    opened = RunStore.open(open_files(store))
    opened.manifest.corrections = []
    opened.save()
    assert "ignored or misread" in resume(store).report(tmp_path / "old.html").read_text("utf-8")
    assert "ignored or misread" in " ".join(capsys.readouterr().err.split())
    assert "ignored or misread" not in run(job, store).report(tmp_path / "new.html").read_text("utf-8")


def test_curves_that_each_just_reach_the_level_do_not_reach_it_together(tmp_path):
    text = "RP,storm,hail\n2,1,2\n50,90,70\n250,400,300\n"
    with pytest.raises(InputError, match=r'"storm".*0\.40%.*"hail".*0\.40%.*all drivers together'):
        run(group(tmp_path, text, hail=None))
    assert run(group(tmp_path, text + "500,650,480\n", hail=None)).scr > 400
