"""Requests that come with a file of economic scenarios."""

import hashlib
import re

import numpy as np
import pandas as pd
import pytest
from outside_software import next_request, open_request, read_request, results_of
from scipy.special import ndtri
from support import contents, figures, scrflow

from scrflow.actuarial import Vasicek, black_put
from scrflow.pipeline import InputError, Job, RunError, run
from scrflow.pipeline.runs.checks.verdict import check
from scrflow.pipeline.runs.scenario_sets import write_again, write_set
from scrflow.storage.store.files import open_files
from scrflow.storage.store.requests import Ledger
from scrflow.storage.store.run_store import RunStore

DRIVERS = {
    "equity": {"base": 1.0, "distribution": "lognormal", "deviation": 0.2},
    "vol": {"base": 0.2, "distribution": "fixed"},
}
ECONOMY = {
    "curve": "curve.csv",
    "years": 3,
    "rates": {"speed": 0.05, "volatility": 0.01},
    "funds": {"equity": 0.2},
    "terms": [1],
    "drivers": {"equity": {"index": "equity"}, "vol": {"volatility": "equity"}},
}
NESTED = {"name": "nested", "outer": 1024, "inner": 4, "batches": 2}
GUIDED = {"budget": 20_000}
COMMAND = ["perl", "engine.pl", "{request}", "{scenarios}", "{results}"]

# The same book as `book`. With the file "shifted", each row gets the simulation of the row before it.
PROGRAM = r"""
open(my $in, "<", $ARGV[1]) or die; open(my $out, ">", $ARGV[2]) or die;
<$in>; print $out "id,value\n";
my ($assets, $before);
while (<$in>) {
    my ($id, $time, $deflator, undef, $equity) = split /,/;
    $assets = 130 * $equity if $time == 0;
    next if $time < 3;
    my $value = $assets - 100 * $deflator * ($equity > 1 ? $equity : 1);
    printf $out "%s,%.6f\n", $id, -e "shifted" && $before ? $before : $value;
    $before = $value;
}
"""


def economy_job(folder, method=NESTED, economy=(), cluster=None, tables=(), **model):
    """By `exchange`, unless a `command` is given. A key that is None is left out."""
    (folder / "curve.csv").write_text("maturity,spot\n1,0.02\n150,0.02\n")
    (folder / "engine.pl").write_text(PROGRAM)
    keys = {"name": "external", "risk_drivers": DRIVERS, "economy": ECONOMY | dict(economy)} | model
    keys |= {"value0": true_figures()[0]} if method.get("name") == "nested" else {}
    keys = {key: value for key, value in (keys if "command" in keys else {"exchange": "out"} | keys).items() if value}
    return Job._at(folder, {"model": keys, "method": method, "cluster": cluster or {"kind": "inline"}} | dict(tables))


def scenarios_of(request):
    return request.with_name(request.name.replace(".request.", ".scenarios."))


def book(path):
    """Assets of 130 in equity, against a fund of 100 that is guaranteed in three years: a value for each simulation."""
    table = pd.read_csv(path)
    first, last = (table[table["time"] == time].reset_index() for time in (0, 3))
    return 130 * first["equity"] - 100 * last["deflator"] * np.maximum(last["equity"], 1)


def answer(request, values=None):
    values = book(scenarios_of(request)) if values is None else values
    lines = [f"{row['id']},{value:.6f}\n" for row, value in zip(read_request(request), values, strict=False)]
    results_of(request).write_text("id,value\n" + "".join(lines))


def by_hand(job, store):
    """The result, and the number of requests."""
    for count in range(6):
        try:
            return run(job, store), count
        except RunError as error:
            assert "Waiting for answers" in str(error)
        answer(open_request(job._folder / "out"))
    raise AssertionError("The run keeps asking.")


def true_figures():
    def value(equity):
        return 30 * equity - 100 * black_put(equity, 1.02**-3, Vasicek(0.05, 0, 0.01).fund_deviation(3, 0.2, 0))

    spread = np.sqrt(np.log(1.04))
    return value(1.0), value(1.0) - value(np.exp(spread * ndtri(0.005) - spread**2 / 2))


def test_each_row_is_a_simulation_and_only_the_digests_are_stored(tmp_path, capsys):
    job, store = economy_job(tmp_path), tmp_path / "store"
    request = next_request(job, store, "on the scenarios in\n.*scenarios.csv")
    rows, table = pd.read_csv(request), pd.read_csv(scenarios_of(request))
    assert list(rows) == ["id", "equity", "vol", "paths", "seed", "simulation"]
    assert rows["simulation"].tolist() == list(range(1, 4119)) and set(rows["paths"]) == {1}
    assert rows["seed"].between(1, 2**31 - 2).all() and rows["seed"][:4096].is_unique
    starts = table[table["time"] == 0]
    assert starts["id"].tolist() == rows["id"].tolist()
    assert starts["equity"].to_numpy() == pytest.approx(rows["equity"], rel=1e-9)

    written = scenarios_of(request).read_bytes()
    scenarios_of(request).write_bytes(written[:1000])
    next_request(job, store)
    assert "is not as it was written" in capsys.readouterr().err
    scenarios_of(request).unlink()
    assert next_request(job, store) == request and scenarios_of(request).read_bytes() == written

    # An answer that is cut short brings a small request with spare rows, and with the same paths under new numbers.
    values = book(scenarios_of(request))
    answer(request, values[:-3])
    results_of(request).write_text(results_of(request).read_text()[:-5])
    again = next_request(job, store, "4 of 4,118 rows have no number")
    assert [row["simulation"] for row in read_request(again)] == list("123456")
    assert book(scenarios_of(again))[1:-1].tolist() == values[-4:].tolist()
    answer(again)
    result = run(job, store)
    assert result.interval[0] < true_figures()[1] < result.interval[1]
    assert result.economy["variance_left"] < 0.2
    assert not any("rebases" in warning for warning in result.warnings)

    files = {path.name: path.read_bytes() for path in map(scenarios_of, (request, again))}
    stored = {own.file: own.sha256 for own in Ledger.read(open_files(store)).scenarios}
    assert stored == {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    assert not any(written.splitlines()[2] in path.read_bytes() for path in store.rglob("*") if path.is_file())
    for name, data in files.items():
        assert "is the stored one" in write_again(str(store), name, tmp_path / "shown.csv", overwrite=True)
        assert (tmp_path / "shown.csv").read_bytes() == data


def test_wrong_answers_leave_no_trace_once_corrected(tmp_path):
    job = economy_job(tmp_path)
    right, _ = by_hand(job, tmp_path / "right")
    answer(request := next_request(job, store := tmp_path / "store"), 1.3 * book(scenarios_of(request)))
    assert run(job, store).economy["control_variates"] != right.economy["control_variates"]
    answer(request)
    mended = run(job, store)
    assert (mended.scr, mended.value0, mended.interval) == (right.scr, right.value0, right.interval)


@pytest.mark.long
def test_a_program_on_workers_and_a_person_get_the_same_true_figures(tmp_path):
    workers = {"kind": "local", "workers": 2}
    result = run(economy_job(tmp_path, GUIDED, cluster=workers, command=COMMAND), tmp_path / "program")
    value0, scr = true_figures()
    assert result.scr == pytest.approx(scr, rel=0.015) and result.value0 == pytest.approx(value0, abs=0.3)
    assert not (tmp_path / "scrflow-requests").exists()
    carried, requests = by_hand(economy_job(tmp_path, GUIDED), tmp_path / "person")
    assert requests == 3 and carried.inner_paths == result.inner_paths + 16  # a person's first request has repeats
    assert figures(carried) == figures(result) | {"inner_paths": carried.inner_paths}
    larger = run(economy_job(tmp_path, {"budget": 60_000}), tmp_path / "person")
    assert any("raise method.exchanges by 2" in advice for advice in larger.advice)

    scrflow("report", tmp_path / "program", "--out", page := tmp_path / "report.html")
    for own in Ledger.read(open_files(tmp_path / "program")).scenarios:
        assert own.sha256 in page.read_text()


@pytest.mark.long
def test_workers_make_a_large_file_to_the_byte(tmp_path):
    economy = {"years": 10, "steps_per_year": 12, "funds": {"equity": 0.2, "a": 0.1, "b": 0.1}}
    job = economy_job(tmp_path, {"budget": 70_000}, economy, {"kind": "local", "workers": 2})
    made = scenarios_of(next_request(job, store := tmp_path / "store"))
    assert RunStore.open(open_files(store)).manifest.model.workers
    assert "is the stored one" in write_again(str(store), made.name, tmp_path / "again.csv", overwrite=False)


@pytest.mark.long
def test_answers_on_the_last_hand_offs_scenarios_are_refused(tmp_path):
    job, store = economy_job(tmp_path, GUIDED), tmp_path / "store"
    answer(first := next_request(job, store))
    second = next_request(job, store)
    answer(second, np.resize(book(scenarios_of(first)), len(read_request(second))))
    with pytest.raises(InputError, match="Did it read each request's own scenario file"):
        run(job, store)


def test_a_single_hand_off_shows_another_file_and_a_rebased_index(tmp_path):
    job, store = economy_job(tmp_path), tmp_path / "store"
    request = next_request(job, store)
    count = len(read_request(request))
    write_set(job, other := tmp_path / "base.csv", count, None, {}, overwrite=False)
    answer(request, book(other))
    with pytest.raises(InputError, match="Did it read each request's own scenario file"):
        run(job, store)

    table = pd.read_csv(scenarios_of(request))
    table["equity"] /= table.groupby("id")["equity"].transform("first")
    table.to_csv(other, index=False)
    answer(request, book(other))
    assert any('"equity" moves no value' in own and "rebases" in own for own in run(job, store).warnings)


def test_check_gives_the_size_and_finds_a_program_that_takes_the_wrong_simulation(tmp_path):
    def findings():
        return {own.name: own for own in check(economy_job(tmp_path, command=COMMAND)).checks}

    found = findings()
    assert {found[name].status for name in ("request", "simulations", "drivers")} == {"passed"}
    assert re.match(r"2\d\d\.\d bytes a simulation, and \d+\.\d kB in all", found["scenario files"].detail)
    (tmp_path / "shifted").touch()
    assert findings()["simulations"].status == "failed"


def bound(name, **binding):
    return {"economy": {"drivers": {name: binding}}}


def driver(name, **table):
    return {"risk_drivers": DRIVERS | {name: table}}


HUGE = {"years": 100, "steps_per_year": 366, "funds": {"equity": 0.2} | {f"f{i}": 0.1 for i in range(12)}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (bound("equty", index="equity"), "drivers.equty: there is no such risk driver. They are equity, vol"),
        (bound("equity", index="stocks"), 'there is no fund "stocks". Name one of: equity'),
        (bound("vol", volatility="rates"), 'there is no fund "rates". Name one of: equity, rate'),
        (bound("vol"), "give `curve`, `index` or `volatility`"),
        (bound("vol", curve={"10Y": 1.0}), 'a number of years such as 10; found "10Y"'),
        (bound("vol", curve={"0": {"5": 1.0}}), "in quotation marks"),
        (bound("equity", curve={"1": 1.0}), "would move spot rates by 139 percentage points"),
        ({"economy": {"drivers": {name: {"index": "equity"} for name in DRIVERS}}}, "is bound to that of"),
        (driver("vol", base=0.2, distribution="normal", deviation=0.05), "a volatility must stay above 0"),
        (driver("vol", base=0.25, distribution="fixed"), "is 0.2, and the driver's `base` is 0.25"),
        (driver("equity", base=0.0, distribution="normal", deviation=0.1), "a fund's index, such as 0.7"),
        ({"economy": {"years": 141, "terms": [10]}}, "curve ends at 150 years, and 151 are needed"),
        ({"economy": {"rates": {"speed": 0.05}}}, "give both `speed` and `volatility`"),
        ({"economy": {"rates": {"speed": 0.05, "volatility": 0.8}}}, "For 0.8%, write 0.008"),
        ({"economy": {"funds": {"equity": 20}}}, "For 20%, write 0.2"),
        ({"command": COMMAND[:3] + COMMAND[4:]}, 'no argument holds "{scenarios}"'),
        ({"command": COMMAND, "economy": None}, "stands for a file of .model.economy."),
        (
            driver("equity", base=100.0, distribution="lognormal", deviation=20.0)
            | {"economy": {"variables": [{"kind": "index", "scale": 100.0}, {"kind": "zcb"}]}},
            "has a base of 100. Give it a base of 1",
        ),
        ({"deterministic": True}, "each row is one simulation"),
        ({"method": {"budget": 3_000_000}}, "more than the 2,000,000 rows allowed"),
        ({"method": NESTED | {"inner": 2048}}, "the limit is 2,000,000"),
        ({"method": GUIDED, "tables": {"capital": {"stresses": {"calm": {"vol": -0.05}}}}}, "must stay above 0"),
        ({"method": {"budget": 2_000_000}, "economy": HUGE}, "simulations take .* TB, and the disk"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        job = economy_job(tmp_path, **keys | {"economy": keys.get("economy") or ()})
        run(job.changed({"model.economy": None}) if keys.get("economy", ()) is None else job, tmp_path / "store")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["curve.csv", "engine.pl"]


def test_a_waiting_store_refuses_another_economy(tmp_path):
    funds = {"equity": 0.2, "property": 0.1}
    next_request(job := economy_job(tmp_path, economy={"funds": funds}), store := tmp_path / "store")
    before = contents(store)
    with pytest.raises(InputError, match=r"order of model\.economy\.funds"):
        run(economy_job(tmp_path, economy={"funds": dict(reversed(funds.items()))}), store)
    (tmp_path / "curve.csv").write_text("maturity,spot\n1,0.03\n150,0.02\n")
    with pytest.raises(InputError, match=r"model\.economy\.curve"):
        run(job, store)
    assert contents(store) == before
