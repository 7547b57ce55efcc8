"""`command` with nothing but Python, so that these tests also run on Windows."""

import json
import os
import subprocess
import sys

import psutil
import pytest
from outside_software import SCR, job_file, log
from support import COMMAND, figures, is_gone, wait_until

from scrflow.pipeline import InputError, Job, RunError, run
from scrflow.pipeline.runtime.outside import lock

pytestmark = pytest.mark.long

PROGRAM = """
import csv, os, subprocess, sys, time

if os.path.exists("hold"):
    apart = {"creationflags": subprocess.DETACHED_PROCESS} if os.name == "nt" else {"start_new_session": True}
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"], **apart)
    print("held", os.getpid(), child.pid, file=open("log.txt", "a"), flush=True)
    time.sleep(600)
if os.path.exists("fail"):
    sys.exit("licence server down")
with open(sys.argv[1]) as request, open(sys.argv[2], "w") as results:
    print("id,value", file=results)
    for row in csv.DictReader(request):
        print(row["id"], 100 + 10 * float(row["x"]) - 5 * float(row["y"]), sep=",", file=results)
"""
SCRIPT = (
    ("engine.bat", f'@"{sys.executable}" -S engine.py %1 %2\r\n')
    if sys.platform == "win32"
    else ("engine", f'#!/bin/sh\n"{sys.executable}" -S engine.py "$1" "$2"\n')
)


@pytest.fixture
def folder(tmp_path):
    """A shell would cut its name in two."""
    (folder := tmp_path / "R&D,Zürich").mkdir()
    (folder / "engine.py").write_text(PROGRAM)
    (folder / SCRIPT[0]).write_text(SCRIPT[1], newline="")
    (folder / SCRIPT[0]).chmod(0o755)
    return folder


def written(folder, *program, keys="", **tables):
    command = json.dumps([*(program or ["./engine"]), "{request}", "{results}"])
    return job_file(folder, f"command = {command}\ndeterministic = true\n{keys}", **tables)


def test_a_script_in_the_jobs_folder_gives_what_the_program_gives(folder):
    direct = run(Job.from_file(written(folder, sys.executable, "-S", "engine.py")), folder / "direct")
    assert direct.interval[0] < SCR < direct.interval[1]
    assert figures(run(Job.from_file(written(folder)), folder / "by script")) == figures(direct)
    assert not (folder / "scrflow-requests").exists()


def test_a_file_that_is_no_program_is_refused(folder):
    with pytest.raises(InputError, match=r'no program "engine\.py".*(Make it executable|that runs it first)'):
        run(Job.from_file(written(folder, "engine.py")), folder / "store")


def test_the_command_in_a_failures_message_can_be_pasted(folder):
    (folder / "fail").touch()
    job = Job.from_file(written(folder, sys.executable, "-S", "engine.py", keys="retries = 0"))
    with pytest.raises(RunError, match=r"(?s)exit status 1.*licence server down") as failure:
        run(job, folder / "store")
    (folder / "fail").unlink()
    (again,) = [line for line in str(failure.value).splitlines() if "&&" in line]
    subprocess.run(again, shell=True, check=True)
    assert len(list(folder.glob("scrflow-requests/*/*.results.csv"))) == 1


@pytest.mark.parametrize("victim", ["coordinator", "program"])
def test_a_kill_leaves_no_process_of_the_program(folder, spawn, victim):
    (folder / "hold").touch()
    coordinator = spawn(*COMMAND, "run", written(folder, keys="retries = 0"))
    program, detached = (psutil.Process(int(pid)) for pid in wait_until(lambda: log(folder, "held"))[0])
    (coordinator.process if victim == "coordinator" else program).kill()
    wait_until(lambda: is_gone(program) and is_gone(detached))
    assert coordinator.wait() != 0


def test_a_child_holds_the_lock_after_its_parent_has_let_go(tmp_path):
    held = lock.take(tmp_path / "lock")
    assert lock.take(tmp_path / "lock") is None
    with subprocess.Popen([sys.executable, "-S", "-c", "input()"], stdin=subprocess.PIPE, **lock.shared(held)) as child:
        os.close(held)
        assert lock.take(tmp_path / "lock") is None
        child.communicate(b"\n")
    os.close(wait_until(lambda: lock.take(tmp_path / "lock")))
