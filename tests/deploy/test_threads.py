"""A worker computes on one thread, and the programs that it starts get the user's own settings."""

import ctypes.util
import json
import os

import pytest
from outside_software import COMMAND, job_file
from support import own_job_file, scrflow_json

pytestmark = pytest.mark.long

# Blocks note what a program finds, and how many threads the worker's own libraries have.
OBSERVING = """
def __init__(self, pause):
    import ctypes, numba, subprocess
    self.openmp = ctypes.CDLL({openmp!r})
    self.at_start = subprocess.check_output(["env"], text=True)
    numba.get_num_threads()  # which starts them, before anything is compiled
    assert numba.njit(lambda: 1)() == 1

def inner(self, state, z):
    import json, multiprocessing, numba, threadpoolctl
    if z[0].size > 900 and multiprocessing.parent_process():
        seen = {{
            "programs": [self.at_start, os.popen("env").read()],
            "libraries": [found["num_threads"] for found in threadpoolctl.threadpool_info()],
            "openmp": self.openmp.omp_get_max_threads(),
            "numba": numba.get_num_threads(),
        }}
        with open({seen!r}, "w") as file:
            json.dump(seen, file)
    return state["x"] + z[0]
"""
SPAWNING = """
import multiprocessing
spawning = multiprocessing.get_context("spawn")
multiprocessing.get_context = lambda method=None: spawning
"""


def counts(listing):
    return dict(line.split("=", 1) for line in listing.splitlines() if "_THREADS=" in line)


def environment(users):
    return {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")} | users


@pytest.mark.parametrize(
    ("users", "system"),
    [({"OMP_NUM_THREADS": "5", "NUMBA_NUM_THREADS": "3", "VECLIB_MAXIMUM_THREADS": "7"}, ""), ({}, SPAWNING)],
    ids=["set, and forked", "not set, and spawned"],
)
def test_a_models_programs_get_the_users_counts_and_its_libraries_one_thread(tmp_path, users, system):
    if not (openmp := ctypes.util.find_library("gomp")):
        pytest.skip("no OpenMP library")
    (tmp_path / "system").mkdir()
    (tmp_path / "system" / "sitecustomize.py").write_text(system)
    file = own_job_file(tmp_path, OBSERVING.format(openmp=openmp, seen=str(tmp_path / "seen.json")))
    scrflow_json("run", file, "--workers", 1, env=environment(users) | {"PYTHONPATH": str(tmp_path / "system")})
    seen = json.loads((tmp_path / "seen.json").read_text())
    assert list(map(counts, seen["programs"])) == [users, users]
    assert (set(seen["libraries"]), seen["openmp"], seen["numba"]) == ({1}, 1, 1)


def test_the_program_of_model_command_gets_the_users_counts(tmp_path):
    command = ["sh", "-c", 'env >> seen.txt; exec "$@"', "sh", *COMMAND]
    file = job_file(tmp_path, f"command = {json.dumps(command)}", cluster='kind = "local"\nworkers = 1')
    scrflow_json("run", file, env=environment({"MKL_NUM_THREADS": "6"}))
    seen = {line for line in (tmp_path / "seen.txt").read_text().splitlines() if "_THREADS=" in line}
    assert seen == {"MKL_NUM_THREADS=6"}
