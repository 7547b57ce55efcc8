"""A local cluster lets in only those who hold the keys of its run."""

import asyncio
import os
import ssl
from pathlib import Path

import psutil
import pytest
from distributed import Security
from distributed.core import rpc
from support import figures, is_gone, own_job_figures, own_job_file, wait_until

pytestmark = pytest.mark.long


def held_run(folder, start, tables=""):
    """A run whose one worker is in a block for as long as the file `gate` is there."""
    (folder / "gate").touch()
    (folder / "temporary").mkdir()
    methods = f"""
    def inner(self, state, z):
        import multiprocessing
        while z[0].size > 100 and multiprocessing.parent_process() and os.path.exists({str(folder / "gate")!r}):
            open({str(folder / "held")!r}, "w").close()
            time.sleep(0.05)
        return state["x"] + z[0]
    """
    file = own_job_file(folder, methods, tables=tables)
    run = start("run", file, "--workers", 1, "--json", env=os.environ | {"TMPDIR": str(folder / "temporary")})
    wait_until((folder / "held").exists)
    return run, [run.process, *run.process.children(recursive=True)]


def ports(processes):
    found = [each.laddr for one in processes for each in one.net_connections() if each.status == psutil.CONN_LISTEN]
    assert {address.ip for address in found} == {"127.0.0.1"}
    return [address.port for address in found]


def who_answers(address, context=None):
    async def ask():
        async with rpc(address, connection_args={"ssl_context": context}, timeout=2) as server:
            return (await server.identity())["type"]

    try:
        return asyncio.run(ask())
    except OSError:
        return None


def trusting(context):
    """It takes any server, so that a refusal is the server's."""
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def files_with_keys(folder):
    return [path for path in Path(folder).rglob("*") if path.is_file() and b"PRIVATE KEY" in path.read_bytes()]


def test_every_port_turns_away_a_client_with_no_keys_or_with_other_keys(tmp_path, start):
    run, processes = held_run(tmp_path, start)
    scheduler_and_worker = ports(processes)
    assert len(scheduler_and_worker) == 2
    no_keys = trusting(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    other_keys = trusting(Security.temporary().get_connection_args("client")["ssl_context"])
    for port in scheduler_and_worker:
        assert who_answers(f"tcp://127.0.0.1:{port}") is None
        assert who_answers(f"tls://127.0.0.1:{port}", no_keys) is None
        assert who_answers(f"tls://127.0.0.1:{port}", other_keys) is None
    (tmp_path / "gate").unlink()
    assert figures(run.json()) == own_job_figures(tmp_path)
    assert "Traceback" not in run.stderr and "SSL" not in run.stderr
    assert not files_with_keys(tmp_path)


def test_with_tls_switched_off_the_same_client_is_let_in(tmp_path, start):
    _, processes = held_run(tmp_path, start, "[cluster]\ntls = false")
    assert {who_answers(f"tcp://127.0.0.1:{port}") for port in ports(processes)} == {"_Scheduler", "_Worker"}


def test_the_key_is_on_no_command_line_in_no_variable_and_in_no_file_and_a_kill_leaves_nothing(tmp_path, start):
    run, processes = held_run(tmp_path, start)
    assert not [one for one in processes if "PRIVATE KEY" in f"{one.cmdline()} {one.environ()}"]
    assert not files_with_keys(tmp_path)
    assert list((tmp_path / "temporary").glob("scrflow-workers-*"))
    run.process.kill()
    wait_until(lambda: all(map(is_gone, processes)))
    assert not list((tmp_path / "temporary").glob("scrflow-workers-*"))
    assert not files_with_keys(tmp_path)
