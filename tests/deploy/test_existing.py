"""Real schedulers and workers, started as their owners would start them."""

import json
import os
import shutil
import sys
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster, Security
from support import figures, free_port, own_job_figures, own_job_file, recorded, scrflow, scrflow_json, wait_until

import scrflow.pipeline as pipeline
from scrflow.pipeline import InputError, Job, run

pytestmark = pytest.mark.long

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
NO_SCRFLOW = "import sys; sys.modules['scrflow'] = None"


class Dask:
    def __init__(self, spawn, folder, options=()):
        self._spawn, self._folder, self._options = spawn, folder, options
        self.file = folder / "scheduler.json"
        arguments = ["--port", 0, "--scheduler-file", self.file]
        self.scheduler = self._start("dask_scheduler", NO_SCRFLOW, arguments)
        wait_until(lambda: self.file.exists() and self.file.read_text().endswith("}"))
        self.address = json.loads(self.file.read_text())["address"]

    def _start(self, program, before, arguments):
        code = f"{before}\nfrom distributed.cli.{program} import main\nmain()"
        return self._spawn(sys.executable, "-P", "-c", code, *arguments, *LOOPBACK, *self._options, cwd=self._folder)

    def worker(self, before=""):
        """`before` is Python that makes this worker differ."""
        port = free_port()
        worker = self._start(
            "dask_worker", before, [self.address, "--no-nanny", "--nthreads", 2, "--worker-port", port]
        )
        worker.address = f"127.0.0.1:{port}"
        wait_until(lambda: "Registered to" in worker.stderr)
        return worker


@pytest.fixture
def dask(spawn, tmp_path_factory):
    return Dask(spawn, tmp_path_factory.mktemp("dask"))


def test_by_address_by_scheduler_file_and_by_client(dask, tmp_path):
    dask.worker()
    file, expected = own_job_file(tmp_path), own_job_figures(tmp_path)
    assert figures(scrflow_json("run", file, "--cluster", dask.address)) == expected
    assert figures(run(Job.from_file(file, {"cluster.scheduler_file": dask.file}))) == expected
    with Client(dask.address) as client:
        assert figures(run(file, client=client)) == expected
        own_job_file(tmp_path, "value0 = 1.0")  # the worker must not keep the old source
        assert run(file, client=client).scr == pytest.approx(expected["scr"] - 1)
        assert client.submit(abs, -1).result() == 1
        wait_until(lambda: not [key for key in client.who_has() if not key.startswith("abs")])


def test_a_client_with_threads_in_this_process(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(2, threads_per_worker=2, processes=False, protocol="tcp", **options) as local, Client(local) as c:
        assert figures(run(own_job_file(tmp_path), client=c)) == own_job_figures(tmp_path)


def test_tls(spawn, tmp_path):
    keys = Security.temporary()
    (tmp_path / "cert.pem").write_text(keys.tls_client_cert)
    (tmp_path / "key.pem").write_text(keys.tls_client_key)
    dask = Dask(
        spawn, tmp_path, ["--protocol", "tls", "--tls-ca-file=cert.pem", "--tls-cert=cert.pem", "--tls-key=key.pem"]
    )
    dask.worker()
    tables = f'[cluster]\naddress = "{dask.address}"\n'
    with pytest.raises(InputError, match="tls_ca_file"):
        run(own_job_file(tmp_path, tables=tables))
    tables += 'tls_ca_file = "cert.pem"\ntls_cert = "cert.pem"\ntls_key = "key.pem"'
    assert dask.address.startswith("tls://")
    assert figures(run(own_job_file(tmp_path, tables=tables))) == own_job_figures(tmp_path)


def test_each_unfit_worker_is_named_before_any_work(dask, tmp_path):
    other = tmp_path / "other" / "scrflow"
    shutil.copytree(Path(pipeline.__file__).parent.parent, other)
    version = other / "pipeline" / "version.py"
    version.write_text(version.read_text() + '\nVERSION = "0.0.1"\n')
    elsewhere = (
        "import scrflow.pipeline.runtime.serving as w; real = w.open_files\n"
        f"w.open_files = lambda location: real({str(tmp_path / 'its own disk')!r})"
    )
    fit = dask.worker()
    unfit = {
        "has no scrflow installed": dask.worker(NO_SCRFLOW),
        "has scrflow 0.0.1": dask.worker(f"import sys; sys.path.insert(0, {str(other.parent)!r})"),
        "does not see the store": dask.worker(elsewhere),
        "gets other results from the model": dask.worker("import os; os.environ['TODAY'] = '5'"),
    }
    file = own_job_file(tmp_path, "value0 = float(os.environ.get('TODAY', 1))")
    done = scrflow("run", file, "--cluster", dask.file)
    assert (done.returncode, recorded(tmp_path / "job.zarr")) == (2, 0)
    for reason, worker in unfit.items():
        assert f"{worker.address}: {reason}" in done.stderr
    assert fit.address not in done.stderr


def test_workers_join_and_leave_and_a_run_without_any_says_so(dask, tmp_path, start):
    file, store = own_job_file(tmp_path, pause=0.25, blocks=60), tmp_path / "job.zarr"
    coordinator = start("run", file, "--cluster", dask.address, "--json")
    wait_until(lambda: f"No workers. Waiting for workers to join the scheduler at {dask.address}" in coordinator.stderr)
    first = dask.worker()
    wait_until(lambda: recorded(store) > 2)
    bad = dask.worker(NO_SCRFLOW)
    wait_until(lambda: f"{bad.address}: has no scrflow" in coordinator.stderr)
    dask.worker()
    first.process.kill()
    assert figures(coordinator.json()) == own_job_figures(tmp_path, 60)


def test_an_unfit_worker_does_not_excuse_the_failures_of_a_fit_one(dask, tmp_path, start):
    """This failure escapes the worker's own reporting, as one on a worker with no scrflow does."""
    gate = tmp_path / "gate"
    breaking = (
        "import os, scrflow.pipeline.runtime.serving as s; real = s.attempt\n"
        f"s.attempt = lambda *task: 1 / 0 if os.path.exists({str(gate)!r}) else real(*task)"
    )
    dask.worker(breaking)
    coordinator = start("run", own_job_file(tmp_path, pause=0.25, blocks=2000), "--cluster", dask.address)
    wait_until(lambda: recorded(tmp_path / "job.zarr"))
    bad = dask.worker(NO_SCRFLOW)
    wait_until(lambda: f"{bad.address}: has no scrflow" in coordinator.stderr)
    gate.touch()
    assert coordinator.wait() == 1
    assert "ZeroDivisionError" in coordinator.stderr and "on each of 3 attempts" in coordinator.stderr


def test_a_lost_scheduler_ends_the_run(dask, tmp_path, start):
    dask.worker()
    coordinator = start("run", own_job_file(tmp_path, pause=0.5), "--cluster", dask.address)
    wait_until(lambda: recorded(tmp_path / "job.zarr"))
    dask.scheduler.process.kill()
    assert coordinator.wait() == 1
    assert "Lost the connection to the dask scheduler" in coordinator.stderr
    assert "To continue: scrflow resume" in coordinator.stderr


def test_a_scheduler_that_is_not_there(tmp_path, monkeypatch):
    monkeypatch.setattr("scrflow.deploy.existing._CONNECT_SECONDS", 1)
    job = Job.from_file(own_job_file(tmp_path))
    with pytest.raises(InputError, match="Could not connect to the dask scheduler"):
        run(job.changed({"cluster.address": f"tcp://127.0.0.1:{free_port()}"}))
    with pytest.raises(InputError, match=r"cluster\.scheduler_file: there is no file"):
        run(job.changed({"cluster.scheduler_file": "absent.json"}))


@pytest.mark.skipif(os.name == "nt", reason="lists sockets by process")
def test_a_local_cluster_listens_only_on_loopback(tmp_path, start):
    coordinator = start("run", own_job_file(tmp_path, pause=0.5), "--workers", 2)
    wait_until(lambda: recorded(tmp_path / "job.zarr") > 2)
    family = [coordinator.process, *coordinator.process.children(recursive=True)]
    listening = [c.laddr.ip for p in family for c in p.net_connections() if c.status == psutil.CONN_LISTEN]
    assert set(listening) == {"127.0.0.1"}
