"""Models as people write them. Each must give its figure here, and on a worker that cannot see its folder."""

import collections
import datetime
import decimal
import enum
import importlib.metadata
import json
import pickle
import shutil
import sys
import threading
import zoneinfo
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from projects import levels, model, project, write
from support import MODEL, Clock, scrflow

from scrflow.pipeline import InputError, Job, RunError, resume, run, study
from scrflow.pipeline.results.report.audit import audit_tables
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.contract import rechecks

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def client():
    """One long-lived worker of dask's own kind: a daemon, with threads."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=1, threads_per_worker=3, **options) as cluster, Client(cluster) as client:
        yield client


POOL = """
import multiprocessing
def seven(_):
    import basis
    return basis.LEVEL
POOL = []
def pooled(start):
    if not POOL:
        with multiprocessing.get_context(start).Pool(1) as pool:
            POOL.append(pool.map(seven, [0])[0])
    return POOL[0]
"""
BASIS = {"basis.py": "LEVEL = 7"}
PICKLED = b"cbasis\nBasis\n)\x81."

HABITS = {
    "own name and real file": ({"model.py": model("7 * (__name__ == 'model' and 'Mine' in open(__file__).read())")},),
    "relative imports in a package": (
        {
            "book/__init__.py": "from .rates import LEVEL",
            "book/rates.py": "LEVEL = 3",
            "book/life/__init__.py": "",
            "book/life/extra.py": "MORE = 4",
            "book/life/model.py": model("LEVEL + extra.MORE", "from .. import LEVEL\nfrom . import extra"),
        },
        {},
        "book/life/model.py:Mine",
    ),
    "a relative import with no package": (BASIS | {"model.py": model("basis.LEVEL", "from . import basis")},),
    "import by name, in a method": (
        {
            "products/term.py": "def level():\n    import basis\n    return basis.LEVEL",
            "model.py": model("importlib.import_module('products.' + 'term').level()", "import importlib"),
            **BASIS,
        },
    ),
    "a folder added to sys.path": (
        {
            "lib/basis.py": "LEVEL = 7",
            "src/model.py": model("basis.LEVEL", "import sys\nsys.path.append(str(HERE / '../lib'))\nimport basis"),
        },
        {},
        "src/model.py:Mine",
    ),
    "a module loaded by its path": (
        BASIS | {"model.py": model("runpy.run_path(str(HERE / 'basis.py'))['LEVEL']", "import runpy")},
    ),
    "names of the standard library and of installed packages": (
        {
            "random.py": "LEVEL = 3",
            "toolz.py": "LEVEL = 4",
            "model.py": model(
                "random.LEVEL + toolz.LEVEL + eval('0 * __import__(\"random\").random()', {})", "import random, toolz"
            ),
        },
    ),
    "data beside the module": (
        {"data/a.txt": "3", "data/b.txt": "4", "model.py": model("sum(map(np.loadtxt, HERE.glob('data/*.txt')))")},
    ),
    "a package's resources": (
        {
            "book/__init__.py": "",
            "book/level.txt": "7",
            "book/model.py": model(
                "float(files('book').joinpath('level.txt').read_text())", "from importlib.resources import files"
            ),
        },
        {},
        "book.model:Mine",
    ),
    "a path written into the source": ({"level.txt": "7", "model.py": model("np.loadtxt('level.txt')")},),
    "a file beside an input": (
        {
            "in/index.txt": "level.txt",
            "in/level.txt": "7",
            "model.py": model("np.loadtxt(self.index.with_name(self.index.read_text()))", "", "index"),
        },
        {"index": Path("in/index.txt")},
    ),
    "a folder, deep in the parameters": (
        {"tables/a/level.txt": "7", "model.py": model("np.loadtxt(self.by[10][0] + '/a/level.txt')", "", "by")},
        {"by": {10: ("tables",)}},
    ),
    "a path as Windows writes it": (
        {"in/level.txt": "7", "model.py": model("np.loadtxt(self.table)", "", "table")},
        {"table": "in\\level.txt"},
    ),
    "words that match folders": (
        {"term/x.txt": "", "model.py": model("7 * (self.words == ['term', '.', '/', '..', '~'])", "", "words")},
        {"words": ["term", ".", "/", "..", "~"]},
    ),
    "a pickle of its own class": (
        {
            "basis.py": "class Basis:\n    level = 7",
            "basis.pkl": PICKLED,
            "model.py": model(
                "pickle.loads(pickle.dumps(pickle.loads(Path(self.file).read_bytes()))).level", "import pickle", "file"
            ),
        },
        {"file": "basis.pkl"},
    ),
    "a dataclass with annotations as text": (
        {
            "basis.py": "from __future__ import annotations\nimport dataclasses\n"
            "@dataclasses.dataclass\nclass Basis:\n    level: float = 7",
            "model.py": model("Basis().level", "from basis import Basis"),
        },
    ),
    "a spawned pool": (BASIS | {"pools.py": POOL, "model.py": model("pooled('spawn')", "from pools import pooled")},),
    "a forked pool": (BASIS | {"pools.py": POOL, "model.py": model("pooled('fork')", "from pools import pooled")},),
    "files read by its threads": (
        {
            "level.txt": "7",
            "model.py": model(
                "Threads().submit(np.loadtxt, HERE / 'level.txt').result()",
                "from concurrent.futures import ThreadPoolExecutor as Threads",
            ),
        },
    ),
    "another working folder": (
        {"in/level.txt": "7", "model.py": model("np.loadtxt('level.txt')", "import os\nos.chdir(HERE / 'in')")},
    ),
    "logs": (
        {
            "logs/old.log": "",
            "model.py": model("7", "", "log", "open(log, 'a').close(); open(HERE / 'logs/new.log', 'w').close()"),
        },
        {"log": "logs/model.log"},
    ),
}


UNNAMED = {
    "a module loaded by its path": "basis.py",
    "data beside the module": "data",
    "a package's resources": "book/level.txt",
    "a path written into the source": "level.txt",
    "a file beside an input": "in/level.txt",
    "files read by its threads": "level.txt",
    "another working folder": "in/*.txt",
}
"""What a habit reads though no parameter names it."""


@pytest.mark.parametrize("habit", HABITS)
def test_a_habit_runs_here_and_where_its_folder_is_not(habit, tmp_path, client):
    if habit == "a forked pool" and sys.platform != "linux":
        pytest.skip("only Linux forks safely")
    job, store = project(tmp_path / "mine", *HABITS[habit]), tmp_path / "run.zarr"
    before = Path.cwd(), sys.path[:], sys.modules["random"]
    assert levels(run(job, store)) == {7}
    assert run(job, store).blocks_computed == 0
    assert (Path.cwd(), sys.path, sys.modules["random"]) == before
    assert not {"model", "basis", "book"} & sys.modules.keys()
    if habit in UNNAMED:
        assert levels(resume(store, client, changes={"method.outer": 600})) == {7}
        (tmp_path / "mine").rename(tmp_path / "away")
        with pytest.raises(InputError, match=r"(?s)reads .*mine.*cannot be found here.*\[files\] ship"):
            resume(store)
        (tmp_path / "away").rename(tmp_path / "mine")
        assert run(job.changed({"files.ship": UNNAMED[habit]}), store).blocks_computed == 0
    shutil.rmtree(tmp_path / "mine")
    longer = resume(store, client, changes={"method.outer": 800})
    assert longer.blocks_computed > 0
    assert levels(longer) == {7}


def test_the_command_line_runs_pools_quietly_and_puts_the_store_where_it_was_told(tmp_path):
    level = "pooled('fork' if sys.platform == 'linux' else 'spawn')"
    top = "import os, sys\nos.chdir(HERE)\nfrom pools import pooled"
    job = '[model]\nfactory = "model.py:Mine"\n[method]\nname = "nested"\nouter = 1000\ninner = 2'
    write(tmp_path / "mine", BASIS | {"pools.py": POOL, "model.py": model(level, top), "job.toml": job})
    done = scrflow("run", "mine/job.toml", "--store", "run.zarr", "--cluster", "inline", cwd=tmp_path)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert (tmp_path / "run.zarr" / "zarr.json").is_file()


def test_joblib_does_not_give_one_model_the_processes_of_another(tmp_path):
    loky = pytest.importorskip("joblib.externals.loky")
    start = "self.level = loky.get_reusable_executor(1).submit(basis.level).result()"
    source = model("self.level", "import basis\nfrom joblib.externals import loky", "", start)
    try:
        for level in (7, 8):
            job = project(tmp_path / str(level), {"model.py": source, "basis.py": f"def level(): return {level}"})
            assert levels(run(job)) == {level}
    finally:
        loky.get_reusable_executor(1).shutdown()


def test_compiled_code_is_never_stale(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    kernel = "import numba\nfrom basis import LEVEL\n@numba.njit(cache=True)\ndef level():\n    return LEVEL"
    job = project(
        tmp_path / "mine", BASIS | {"kernel.py": kernel, "model.py": model("level()", "from kernel import level")}
    )
    assert levels(run(job)) == levels(run(job)) == {7}
    assert list((tmp_path / "cache").rglob("kernel.level*.nbc"))
    write(tmp_path / "mine", {"basis.py": "LEVEL = 8"})
    assert levels(run(job)) == {8}


@pytest.mark.parametrize("factory", ["book.model:Mine", "model.py:Mine"])
def test_an_edit_to_a_package_that_is_already_imported_counts(factory, tmp_path, monkeypatch, client):
    source = model("book.LEVEL", "import book")
    write(tmp_path / "src", {"book/__init__.py": "LEVEL = 7", "book/model.py": source})
    monkeypatch.syspath_prepend(tmp_path / "src")
    monkeypatch.setitem(sys.modules, "book", importlib.import_module("book"))
    job = project(tmp_path / "mine", {"model.py": source}, factory=factory)
    try:
        assert levels(run(job)) == {7}
        write(tmp_path / "src", {"book/__init__.py": "LEVEL = 8"})
        assert levels(run(job)) == levels(run(job, client=client)) == {8}
        assert sys.modules["book"].LEVEL == 7
    finally:
        monkeypatch.undo()
        del sys.modules["book"]


@pytest.mark.parametrize("on_workers", [False, True])
def test_two_models_with_the_same_names_run_at_once(on_workers, tmp_path, client, monkeypatch):
    source = model("time.sleep(0.002) or __import__('basis').LEVEL + np.loadtxt('more.txt')", "import basis")
    found = {}
    monkeypatch.chdir(tmp_path)

    def work(level):
        job = project(
            tmp_path / str(level), {"model.py": source, "basis.py": f"LEVEL = {level}", "more.txt": str(level)}
        )
        job = job.changed({"method.block_paths": 100})
        found[level] = levels(run(job, f"{level}.zarr", client if on_workers else None))

    threads = [threading.Thread(target=work, args=(level,)) for level in (1, 2, 3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == {1: {2}, 2: {4}, 3: {6}}
    assert len(list(tmp_path.glob("?.zarr"))) == 3


STATEFUL = """
    def inner(self, state, z):
        global SHARED
        SHARED = self.x = state["x"]
        time.sleep(0.003)
        out = BUFFER[: z[0].size].reshape(z[0].shape)
        out[:] = (self.x + SHARED) / 2 + z[0]
        return out
"""


def test_a_model_with_state_gives_the_same_bits_on_threads(tmp_path, client, capsys):
    source = f"{MODEL}{STATEFUL}\nBUFFER = np.empty(10**6)"
    job = project(tmp_path, {"model.py": source}).changed({"method.block_paths": 80})
    found, expected = run(job, client=client), run(job)
    assert found.dataset().identical(expected.dataset())
    assert capsys.readouterr().err.count("only 1 of the cluster's 3 threads") == 1
    assert "--nthreads 1" in found.advice[-1]


def test_a_thread_safe_model_is_called_by_several_threads_at_once(tmp_path, client):
    meet = """
    thread_safe = True

    def inner(self, state, z):
        if z[0].size == 400:
            MEETING.wait(timeout=60)
        return state["x"] + 0 * z[0] + 7
    """
    source = f"{MODEL}{meet}\nimport threading\nMEETING = threading.Barrier(2)"
    job = project(tmp_path, {"model.py": source}).changed({"method.outer": 200, "method.block_paths": 400})
    result = run(job, client=client)
    assert levels(result) == {7}
    assert not any("take turns" in line for line in result.advice)


@pytest.mark.parametrize("on_workers", [False, True])
def test_a_numpy_warning_is_shown_once_with_its_line(on_workers, tmp_path, client, recwarn):
    top = """
    def careless(x):
        with np.errstate(all="ignore"):
            np.log(0 * x)
        np.mean([]) if x.size > 150 else None
        return np.minimum(np.exp(800 * (x > 2)), 1) - 1  # here
    """
    source = model("7 + careless(state['x'])", top)
    job, store = project(tmp_path, {"model.py": source}), tmp_path / "run.zarr"
    found = [line for line in run(job, store, client if on_workers else None).warnings if "NumPy" in line]
    line = 1 + ["# here" in text for text in source.split("\n")].index(True)
    assert sum(f"{tmp_path / 'model.py'}, line {line}: NumPy warns: overflow" in text for text in found) == 1
    assert sum("Mean of empty slice" in text for text in found) == 1
    assert not any("in log" in text for text in found)
    assert not [warning for warning in recwarn if warning.category is RuntimeWarning]
    assert set(found) <= set(resume(store).warnings)


@pytest.mark.parametrize(
    ("level", "message"),
    [
        ("z[0].mean() * (z[0].size > 500)", "mixes scenarios or paths"),
        ("9 * (np.random.default_rng(3).random(z[0].shape) < 0.002) * (z[0].size > 500)", "must not draw random"),
        ("(SEEN.append(z[0].size) or sum(SEEN) > 1000) * 1.0", "no longer gives the results"),
    ],
)
def test_what_the_first_trial_cannot_see_ends_the_run(level, message, tmp_path, monkeypatch):
    monkeypatch.setattr(rechecks, "time", Clock(tick=1e-4))  # however busy the machine is
    with pytest.raises(RunError, match=f"(?s){message}.*during the run"):
        run(project(tmp_path, {"model.py": model(level, "SEEN = []")}))


def test_the_audit_trail_has_each_workers_versions_of_what_the_model_imports(tmp_path, client):
    result = run(project(tmp_path, {"model.py": model("7", "import toolz")}), client=client)
    (table,) = (t for t in audit_tables(result, RunStore.open(open_files(result.store))) if t.title == "Workers")
    (row,) = (dict(zip(table.headings, row, strict=True)) for row in table.rows)
    assert [row["worker"]] == list(client.nthreads())
    assert (row["numpy"], row["toolz"]) == (np.__version__, importlib.metadata.version("toolz"))


Pair = collections.namedtuple("Pair", "a b")
PARAMETERS = {
    "by_term": {10: 1.5, ("m", 65): {2.5: None}, datetime.date(2026, 1, 1): True, "10": b"\x00"},
    "arrays": [np.arange(6, dtype=np.int16).reshape(2, 3), np.array(["2026-01"], "M8[M]"), np.array(["a", 1], object)],
    "records": np.array([(65, np.nan)], dtype=[("age", "i4"), ("qx", "f4")]),
    "scalars": (np.float32(0.1), np.int64(3), np.str_("a"), decimal.Decimal("0.10"), 1j, float("-inf"), 2**70),
    "times": [datetime.datetime(2026, 7, 1, tzinfo=zoneinfo.ZoneInfo("UTC")), datetime.timedelta(days=1.5)],
    "others": [Path("no/such.csv"), range(3), frozenset({1}), collections.OrderedDict(b=1, a=2), {"$date": "text"}],
    "kin": [collections.defaultdict(float, a=1.0), collections.Counter("aab"), Pair(1, 2)],
    "pandas": [pd.Series([0.01, 0.02], index=[65, 66], name="qx"), pd.Timestamp("2026-12-31")],
}


def test_parameters_arrive_as_given(tmp_path, client):
    source = model(f"7 * (repr(self.given) == {repr(PARAMETERS)!r})", "", "**given")
    job, store = project(tmp_path, {"model.py": source}, PARAMETERS), tmp_path / "run.zarr"
    result = run(job, store, client)
    assert levels(result) == {7}
    result = resume(store, changes={"method.outer": 800})
    assert levels(result) == {7}
    assert job == Job(**job.to_dict()) == pickle.loads(pickle.dumps(job)) == job.changed({"model.by_term.10": b"\x00"})
    assert job != job.changed({"model.arrays": [array.tolist() for array in PARAMETERS["arrays"]]})
    result.report(tmp_path / "report.html")
    assert "[[0, 1, 2], [3, 4, 5]]" in (tmp_path / "report.html").read_text("utf-8")


def test_a_key_of_another_type_makes_another_run(tmp_path):
    job = project(tmp_path, {"model.py": model("self.by.get(10, 0) * 0", "", "by")}, {"by": {10: 7}})
    run(job, tmp_path / "run.zarr")
    assert job.changed({"model.by.10": 8, "model.by.20": 9}).to_dict()["model"]["by"] == {10: 8, 20: 9}
    with pytest.raises(InputError, match=r"model\.by is \{10: 7\} in the store"):
        run(job.changed({"model.by": {"10": 7}}), tmp_path / "run.zarr")


@pytest.mark.parametrize(
    "value",
    [
        collections.defaultdict(lambda: 0.02),
        type("Basis", (collections.namedtuple("Pair", "a b"),), {})(1, 2),
        pd.Series([len]),
        enum.IntEnum("Sex", "male").male,
        np.ma.masked_array([1.0]),
        np.array([len], object),
        len,
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_parameter_that_would_not_arrive_as_given_is_refused_by_name(value):
    with pytest.raises(InputError, match=r"model\.basis\.10\.0[.0]*: a store cannot record this"):
        Job(model={"factory": "model.py:Mine", "basis": {10: [value]}})


def test_a_study_varies_rich_parameters_and_the_modules_that_they_name(tmp_path, client):
    source = model("importlib.import_module(self.product).LEVEL + self.by[10]", "import importlib", "product, by")
    job = project(tmp_path, {"model.py": source, "a.py": "LEVEL = 10", "b.py": "LEVEL = 20"})
    found = study(job, 2, {"model.product": ["a", "b"], "model.by": [{10: 0}, {10: 100}]}, client=client)
    assert [row["mean"] - found.rows[0]["mean"] for row in found.rows] == pytest.approx([0, 100, 10, 110])
    json.dumps(found.to_dict())
