import datetime
import re
import sys

import numpy as np
import pytest
from support import MODEL, NORMAL_VAR, figures, job, own_model

from scrflow.pipeline import InputError, Job, RunError, open_run, resume, run
from scrflow.pipeline.runs import preparation


def line_of(factory, text):
    file = factory.rpartition(":")[0]
    with open(file) as lines:  # noqa: PTH123
        return f"{file}, line {max(n for n, line in enumerate(lines, start=1) if text in line)} "


def test_the_least_model_gives_its_known_answer(tmp_path):
    result = run(job(own_model(tmp_path), outer=100_000, parameters={"noise": 0.01}))
    assert result.scr == pytest.approx(NORMAL_VAR, abs=4 * 4.88 / 100_000**0.5)
    assert result.exact_scr is None


def test_a_built_in_named_as_a_factory_gives_the_same_bits():
    assert figures(run(job("scrflow.tasks.models.put:Put"))) == figures(run(job("put")))


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (
            "def inner(self, state, z):\n    return z[0].T  # here",
            r"Mine\.inner\(\) for scenarios 0 to 12 returned shape \(6, 13\)",
        ),
        ("def inner(self, state, z):\n    return z[0].mean(axis=1)  # here", r"returned shape \(13,\), not \(13, 6\)"),
        ("def inner(self, state, z):\n    return z[0] * 1j  # here", "not an array of real numbers"),
        ("def inner(self, state, z):\n    z[0]  # here", "returned NoneType"),
        (
            "def inner(self, state, z):\n    return state['y']  # here",
            r"inner\(\) for scenario 0 \(x = .*KeyError: 'y'",
        ),
        ("def outer(self, z):\n    return z  # here", r"outer\(\).*not a dictionary"),
        ("def outer(self, z):\n    return {'x': z}  # here", r"returned shape \(1, 13\) as 'x', not \(13,\)"),
        ("def loss(self, state, value, value0):\n    return value[:, None]  # here", r"loss\(\).*shape \(13, 1\)"),
        ("def __init__(self):\n    1 / 0  # here", "loading Mine raised ZeroDivisionError"),
    ],
)
def test_a_broken_contract_is_refused_before_any_work_with_the_users_line(tmp_path, methods, message):
    factory = own_model(tmp_path, methods)
    with pytest.raises(InputError, match=message) as raised:
        run(job(factory), tmp_path / "run.zarr")
    assert line_of(factory, "# here") in str(raised.value)
    assert not (tmp_path / "run.zarr").exists()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ("def inner(self, state, z): return np.random.normal(size=z.shape[1:])", "must not draw random numbers"),
        ("def outer(self, z): return {'x': z[0] - z[0].mean()}", r"outer\(\) mixes scenarios"),
        ("def inner(self, state, z): return z[0].cumsum(axis=0)[::-1]", r"inner\(\) mixes scenarios"),
        ("def state_at(self, drivers): return {'x': drivers['x'].cumsum()}", r"state_at\(\) mixes scenarios"),
        ("thread_safe = 'yes'", "thread_safe must be True or False"),
        ("inner_dimension = 2.5", "inner_dimension must be"),
        ("value0 = float('nan')", "value0 must be a finite number"),
        ("value0 = None", "neither `value0` nor `today`"),
        ("loss = None", "needs the model to have a method `loss`"),
        ("drivers = ['y']", r"drivers lists \['y'\]"),
        ("policies = ['a', 'b']", "returned 1 policies, but `policies` names 2"),
        ("def inner(self:", r"mine\.py, line \d+"),
    ],
)
def test_other_mistakes_are_named(tmp_path, methods, message):
    with pytest.raises(InputError, match=message):
        run(job(own_model(tmp_path, methods)))


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (
            "def inner(self, state, z):\n    v = np.sqrt(3 - state['x'])  # here\n    return v + z[0]",
            r"inner\(\) .* returned NaN",
        ),
        ("def inner(self, state, z):\n    return np.where(state['x'] > 3, np.inf, z[0])  # here", "an infinite value"),
        (
            "def inner(self, state, z):\n    assert state['x'].max() < 3, 'too big'  # here\n    return z[0]",
            "AssertionError: too big",
        ),
        (
            "def inner(self, state, z):\n    if state['x'].max() > 3: raise SystemExit  # here\n    return z[0]",
            "SystemExit",
        ),
        ("def outer(self, z):\n    return {'x': np.log(3 - z[0])}  # here", r"outer\(\) .* NaN as 'x'"),
        ("def loss(self, state, value, value0):\n    return np.log(3 - state['x'])  # here", r"loss\(\) .* NaN"),
    ],
)
def test_a_fault_in_a_rare_scenario_names_it_and_gives_no_result(tmp_path, methods, message):
    sound = run(job(own_model(tmp_path, name="sound.py"), outer=5000))
    first = int(np.argmax(sound.dataset()["x"].values > 3))
    factory = own_model(tmp_path, methods)
    with pytest.raises(RunError, match=message) as raised:
        run(job(factory, outer=5000), tmp_path / "run.zarr")
    assert re.search(rf"for scenario {first}\b", str(raised.value))
    assert line_of(factory, "# here") in str(raised.value)
    with pytest.raises(InputError, match="has not finished"):
        open_run(tmp_path / "run.zarr")


def test_a_passing_failure_is_retried(tmp_path):
    flaky = f"""
    def inner(self, state, z):
        if z[0].size > 100 and not os.path.exists({str(tmp_path / "failed")!r}):
            os.mkdir({str(tmp_path / "failed")!r})
            raise OSError("the licence server is busy")
        return state["x"] + z[0]
    """
    assert figures(run(job(own_model(tmp_path, flaky, "flaky.py"), block_paths=10**5))) == figures(
        run(job(own_model(tmp_path)))
    )
    assert (tmp_path / "failed").exists()


def test_a_model_may_work_in_place(tmp_path):
    in_place = """
    def inner(self, state, z):
        z[0] += state["x"]
        state["x"] *= 100
        return z[0]
    """
    found, expected = run(job(own_model(tmp_path, in_place, "in_place.py"))), run(job(own_model(tmp_path)))
    assert found.dataset().identical(expected.dataset())


def test_parameters_and_the_horizon(tmp_path):
    factory = own_model(tmp_path)
    with pytest.raises(InputError, match=r'model\.nosie: unknown key\. Did you mean "noise"'):
        run(job(factory, parameters={"nosie": 1}))
    with pytest.raises(InputError, match=r"risk\.horizon: Mine has no `horizon` parameter"):
        run(job(factory, risk={"horizon": 2}))
    with pytest.raises(InputError, match="Known classes: Mine"):
        run(job(factory.replace(":Mine", ":Mien")))
    with pytest.raises(InputError, match="needs the model to have a method `exact`"):
        run(job(factory, "exact", outer=1000))
    with pytest.raises(InputError, match="driver_law"):
        run(job(factory, "lsmc", outer=1000, basis="optimal"))

    dated = """
    def __init__(self, day, cap, horizon):
        self.noise, self.pause, self.value0 = 1, 0, min(day.year + horizon, cap)
    """
    parameters = {"day": datetime.date(2026, 12, 31), "cap": float("inf")}
    run(job(own_model(tmp_path, dated), risk={"horizon": 2}, parameters=parameters), tmp_path / "run.zarr")
    assert resume(tmp_path / "run.zarr").value0 == 2028
    with pytest.raises(InputError, match=r"model\.day: missing"):
        run(job(factory))


@pytest.fixture
def project(tmp_path):
    """A model with a module and a package of its own, and a data file."""
    folder = tmp_path / "project"
    (folder / "lib").mkdir(parents=True)
    (folder / "tasks.py").write_text("from lib.scale import FACTOR\n")
    (folder / "lib" / "scale.py").write_text("from . import base\nFACTOR = base.ONE * 2\n")
    (folder / "lib" / "base.py").write_text("ONE = 1\n")
    (folder / "today.txt").write_text("7\n")
    start = "def __init__(self, table):\n    import tasks\n    self.noise, self.pause = 1, 0\n"
    own_model(folder, start + "    self.value0 = tasks.FACTOR * float(np.loadtxt(table))")
    (folder / "job.toml").write_text(
        '[model]\nfactory = "mine.py:Mine"\ntable = "today.txt"\n[method]\nname = "nested"\nouter = 1000\ninner = 4\n'
        '[cluster]\nkind = "inline"\n'
    )
    return folder


def test_the_store_holds_all_that_resuming_needs(project, tmp_path):
    first = run(project / "job.toml", tmp_path / "run.zarr")
    assert first.value0 == 14
    assert "tasks" not in sys.modules
    moved = project.rename(tmp_path / "moved")
    longer = resume(tmp_path / "run.zarr", changes={"method.outer": 3000, "cluster.kind": "local"})
    assert longer.blocks_reused == first.blocks_computed
    assert figures(longer) == figures(run(Job.from_file(moved / "job.toml", {"method.outer": 3000})))
    assert run(moved / "job.toml", tmp_path / "run.zarr").blocks_computed == 0


@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("mine.py", "source file mine.py has changed"),
        ("lib/base.py", "lib/base.py has changed"),
        ("today.txt", "input file of model.table"),
    ],
)
def test_a_changed_file_is_refused_by_name(project, tmp_path, file, message):
    run(project / "job.toml", tmp_path / "run.zarr")
    (project / file).write_text((project / file).read_text() + "# edited\n")
    with pytest.raises(InputError, match=message):
        run(project / "job.toml", tmp_path / "run.zarr")


def test_a_file_that_the_model_reads_unseen_is_noticed_by_its_effect(tmp_path):
    factory = own_model(tmp_path, "value0 = float(np.loadtxt(os.path.join(os.path.dirname(__file__), 'v.txt')))")
    (tmp_path / "v.txt").write_text("1")
    run(job(factory), tmp_path / "run.zarr")
    (tmp_path / "v.txt").write_text("1.001")
    with pytest.raises(InputError, match="other results than it did, in value0"):
        run(job(factory), tmp_path / "run.zarr")


def test_an_installed_package_is_fingerprinted_too(tmp_path, monkeypatch):
    (tmp_path / "site" / "acme_models").mkdir(parents=True)
    own_model(tmp_path / "site" / "acme_models")
    monkeypatch.syspath_prepend(tmp_path / "site")
    run(job("acme_models.mine:Mine"), tmp_path / "run.zarr")
    own_model(tmp_path / "site" / "acme_models", "unused = 1")
    with pytest.raises(InputError, match=r"acme_models/mine\.py"):
        resume(tmp_path / "run.zarr")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_file_saved_on_windows(tmp_path, encoding):
    (tmp_path / "my model.py").write_text(f"# Sterblichkeit für Männer\n{MODEL}", encoding, newline="\r\n")
    assert figures(run(job(f"{tmp_path}/my model.py:Mine"))) == figures(run(job(own_model(tmp_path))))


def test_a_model_file_that_starts_a_run_is_told_so(tmp_path):
    call = "from scrflow.pipeline import Job, run\nrun(Job(model={'factory': __file__ + ':Mine'}, method=METHOD))"
    (tmp_path / "script.py").write_text(f"{MODEL}\nMETHOD = dict(name='nested', outer=1000, inner=2)\n{call}")
    with pytest.raises(InputError, match="starts a run when it is imported"):
        run(job(f"{tmp_path}/script.py:Mine"))


KEEPING = """
kept = None

def inner(self, state, z):
    owner = {owner}
    if owner.kept is None:
        owner.kept = {kept}
    return state["x"] + z[0] - owner.kept
"""


@pytest.mark.parametrize("owner", ["self", "Mine"])
def test_a_figure_that_is_kept_from_the_first_calls_arguments_is_refused(tmp_path, monkeypatch, owner):
    monkeypatch.setattr(preparation, "working_clock", lambda: 0.0)  # quick, however busy the machine is
    with pytest.raises(InputError, match=r"other results in inner\(\) once its first call had other scenarios"):
        run(job(own_model(tmp_path, KEEPING.format(owner=owner, kept="z.mean()"))), tmp_path / "store")
    assert not (tmp_path / "store").exists()
    lazy = run(job(own_model(tmp_path, KEEPING.format(owner=owner, kept="0.0"))))
    assert figures(lazy) == figures(run(job(own_model(tmp_path))))


def test_a_model_that_can_be_built_only_once_at_a_time_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(preparation, "working_clock", lambda: 0.0)  # quick, however busy the machine is
    licensed = own_model(tmp_path, "def __init__(self):\n    os.mkdir('licence')\n    self.noise, self.pause = 1.0, 0")
    assert figures(run(job(licensed))) == figures(run(job(own_model(tmp_path))))
