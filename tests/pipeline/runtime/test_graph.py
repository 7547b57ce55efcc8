"""The task graph on real dask workers."""

import signal

import pytest
from distributed import Client, LocalCluster, SchedulerPlugin
from support import figures, job, own_job_figures, own_job_file, own_model, recorded, wait_until

from scrflow.pipeline import Job, RunError, run
from scrflow.pipeline.runs import coordinator
from scrflow.pipeline.runtime import dispatch, shapes
from scrflow.pipeline.runtime.executors import Usage
from scrflow.pipeline.runtime.on_dask import stragglers
from scrflow.pipeline.runtime.timing import Timing

pytestmark = pytest.mark.long

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


class Watcher(SchedulerPlugin):
    """Records, in order, each task that the scheduler is given, and the most that it held unfinished."""

    def __init__(self):
        self.given, self.most = {}, 0

    def update_graph(self, scheduler, *, keys, **others):
        for key in sorted(keys, key=lambda key: key.rpartition("-")[2]):
            self.given[key] = [needed.key for needed in scheduler.tasks[key].dependencies]
        self.most = max(self.most, sum(task.state not in ("memory", "released") for task in scheduler.tasks.values()))

    def names(self, keys=None):
        return [key.rpartition("-")[0] for key in (self.given if keys is None else keys)]


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, protocol="tcp", **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def watcher(client):
    client.cluster.scheduler.add_plugin(found := Watcher(), name="watcher")
    yield found
    client.cluster.scheduler.remove_plugin("watcher")


def test_summaries_depend_on_their_blocks_and_are_combined_on_the_workers(client, watcher):
    asked = job("put", "exact", outer=5 * 2**18, block_paths=2**16)  # too few blocks for a task to get several
    result = run(asked, client=client)
    assert figures(result) == figures(run(asked))
    names = watcher.names()
    assert (names.count("simulate_exact"), names.count("combine_exact")) == (20, 4 + 3)  # percentiles rank four spans
    assert "simulate_exact" in names[names.index("summarise_exact") :], "reduction starts before simulation ends"
    needs = {name: set() for name in names}
    for key, name in zip(watcher.given, names, strict=True):
        needs[name].update(watcher.names(watcher.given[key]))
    assert needs["summarise_exact"] == {"simulate_exact"}
    assert needs["combine_exact"] == {"summarise_exact", "combine_exact"}
    assert watcher.most <= 2 * 4 + 4
    assert result.slots == 4 and 0 < result.utilisation <= 1
    wait_until(lambda: not client.cluster.scheduler.tasks)


def test_todays_value_runs_beside_the_scenarios_and_a_slow_set_is_shared(client, watcher, tmp_path, monkeypatch):
    """No block of the fit can end before one of today's has begun."""
    begun = str(tmp_path / "today has begun")
    model = f"""
    value0, today_dimension, thread_safe = None, 1, True
    def is_block(self, z):
        return z.size > 200 and __import__("multiprocessing").parent_process()
    def today(self, z):
        if self.is_block(z):
            open({begun!r}, "w").close()
        return z[0]
    def inner(self, state, z):
        deadline = time.monotonic() + 60
        while self.is_block(z) and not os.path.exists({begun!r}):
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return state["x"] + z[0]
    """
    seeming = {"outer": 1e-9, "inner": 1e-9, "today": 1.5e-4}
    monkeypatch.setattr(shapes, "time_method", lambda p, s, method, *_: Timing(0.0, seeming[method], 10.0, 2**15, 2))
    asked = job(own_model(tmp_path, model), "lsmc", outer=2000, today_paths=2**14)
    assert figures(run(asked, client=client)) == figures(run(asked))
    assert watcher.names().count("join_today") == 16 < watcher.names().count("simulate_today")


@pytest.mark.parametrize("sampler", ["sobol", "antithetic"])
def test_tasks_share_the_sets_of_a_slow_models_reference(client, watcher, tmp_path, monkeypatch, sampler):
    asked = job(own_model(tmp_path, "thread_safe = True"), "guided", budget=16_000, sampler=sampler)
    whole = run(asked)
    monkeypatch.setattr(shapes, "time_method", lambda p, s, method, *_: Timing(0, 1.0 * (method == "inner"), 8, 64, 2))
    assert figures(run(asked, client=client)) == figures(whole)
    joins, shares = (watcher.names().count(f"{step}_reference_at_0.995") for step in ("join", "simulate"))
    assert shares > joins == 16


def test_a_fault_in_a_block_or_in_a_summary_ends_the_run_with_its_cause(client, tmp_path):
    for method in ("inner(self, state, z)", "loss(self, state, value, value0)"):
        faulty = f"def {method}:\n    assert state['x'].max() < 4, 'too far out'\n    return state['x']"
        faulty += " + z[0]" * method.startswith("inner")
        with pytest.raises(
            RunError, match=r"(?s)too far out.*In the (blocks?|reduction) of stage `nested`.*3 attempts"
        ):
            run(job(own_model(tmp_path, faulty), outer=2**19, inner=1), client=client)


def test_idle_slots_draw_advice(client, tmp_path):
    result = run(asked := job(own_model(tmp_path), block_paths=10**6), client=client)
    assert result.blocks_computed == 1 and result.utilisation <= 0.26
    assert any("take turns" in advice for advice in result.advice)
    (advice,) = coordinator._usage_advice(asked, Usage(slots=4, share=0.25, seconds=600))
    assert "busy for only 25%" in advice and "Leave method.block_paths out" in advice
    for busy_or_brief in (Usage(slots=4, share=0.9, seconds=600), Usage(slots=4, share=0.25, seconds=2)):
        assert not coordinator._usage_advice(asked, busy_or_brief)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(stragglers, "LEAST_SECONDS", 1.0)
    monkeypatch.setattr(dispatch, "_LOOK_SECONDS", 0.2)


def test_a_block_that_hangs_runs_again_elsewhere_and_its_worker_is_named(client, tmp_path, impatient, capsys):
    hung, gate = tmp_path / "hung", tmp_path / "gate"
    gate.touch()
    hangs_once = f"""
    thread_safe = True
    def inner(self, state, z):
        if z.size > 200 and state["x"].max() > 2.9 and not os.path.exists({str(hung)!r}):
            with open({str(hung)!r}, "w") as file:
                file.write(__import__("distributed").get_worker().address)
            while os.path.exists({str(gate)!r}):
                time.sleep(0.02)
        return state["x"] + z[0]
    """
    try:
        result = run(own_job_file(tmp_path, hangs_once), client=client)
    finally:
        gate.unlink()
    assert figures(result) == own_job_figures(tmp_path)
    assert f"The worker {hung.read_text()} has held a block" in capsys.readouterr().err


def test_a_model_that_is_slow_throughout_is_not_doubled(client, watcher, tmp_path, impatient):
    file = own_job_file(tmp_path, "thread_safe = True", pause=2.5, blocks=5, tables="[risk]\nlevel = 0.9")
    run(Job.from_file(file), client=client)
    assert watcher.names().count("simulate_nested") == 5


def test_a_frozen_worker_does_not_hold_up_the_run(tmp_path, start):
    """dask itself would wait five minutes for it."""
    file, store = own_job_file(tmp_path, pause=0.1, blocks=60), tmp_path / "job.zarr"
    coordinator = start("run", file, "--workers", 2, "--json")
    wait_until(lambda: recorded(store) > 10)
    frozen = next(
        child for child in coordinator.process.children(recursive=True) if child.ppid() != coordinator.process.pid
    )
    frozen.send_signal(signal.SIGSTOP)
    assert figures(coordinator.json()) == own_job_figures(tmp_path, 60)
    assert "Its blocks run again on other workers" in coordinator.stderr
