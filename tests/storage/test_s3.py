import socket
import sys

import pytest
from support import figures, free_port, own_job_figures, own_job_file, scrflow_json, wait_until

from scrflow.pipeline import InputError, Job, open_run, resume, run
from scrflow.pipeline.runs.inspection import verify
from scrflow.storage.store.claim import claimed
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore

pytestmark = pytest.mark.long

s3fs = pytest.importorskip("s3fs")
pytest.importorskip("moto")


@pytest.fixture
def bucket(spawn, monkeypatch, tmp_path):
    port = free_port()
    for key in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(key, raising=False)
    for key, value in {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "NO_PROXY": "127.0.0.1",
    }.items():
        monkeypatch.setenv(key, value)
    spawn(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    wait_until(listening)
    system = s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
    system.mkdir("runs")
    return system


def test_a_read_is_one_request(bucket, monkeypatch):
    files, asked, call = open_files("s3://runs/few"), [], s3fs.S3FileSystem._call_s3
    files.write("a", b"1")
    files.write("b", b"2")

    def noted(system, method, *arguments, **options):
        asked.append(method)
        return call(system, method, *arguments, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", noted)
    assert files.read(["a"]) + files.read(["b", "absent"]) == [b"1", b"2", None]
    assert asked == ["get_object"] * 3


def test_a_whole_life_on_s3(bucket, tmp_path, start):
    file, store = own_job_file(tmp_path, pause=0.1, blocks=20), "s3://runs/q4/run.zarr"
    coordinator = start("run", file, "--store", store, "--workers", 1)
    wait_until(lambda: len(bucket.find("runs/q4/run.zarr/checkpoints/nested")) > 3)
    coordinator.end()
    result = scrflow_json("resume", store, "--workers", 2)
    assert result["blocks_reused"] >= 3
    assert figures(result) == own_job_figures(tmp_path, 20)
    assert b"dummy-secret" not in bucket.cat("runs/q4/run.zarr/zarr.json")

    bucket.rm("runs/q4/run.zarr/nested/values/c/1/0/0")
    bucket.copy("runs/q4/run.zarr/nested/x/c/2", "runs/q4/run.zarr/nested/x/c/3")
    assert [d["problem"] for d in verify(RunStore.open(open_files(store)))["damage"]] == ["missing", "misplaced"]
    assert resume(store, changes={"cluster.kind": "inline"}).blocks_computed == 2
    assert open_run(store).dataset()["values"].notnull().all()

    job = Job.from_file(file, {"cluster.kind": "inline"})
    with claimed(open_files(store), print), pytest.raises(InputError, match="in use"):
        run(job, store)
    with pytest.raises(InputError, match="not a scrflow store"):
        run(job, "s3://runs/q4")
    with pytest.raises(InputError, match="bucket"):
        run(job, "s3://absent/run.zarr")
