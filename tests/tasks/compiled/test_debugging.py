import os

import pytest
from support import figures, own_job_figures, own_job_file, scrflow_json

INTERPRETED = """
def inner(self, state, z):
    import numba, sys
    shifted = numba.njit(lambda x, z: x + z if sys._getframe() else None)  # which numba cannot compile
    return shifted(state["x"], z[0])
"""


@pytest.mark.long
def test_with_the_jit_disabled_a_users_functions_run_as_python_and_the_kernels_are_compiled(tmp_path):
    debugging = os.environ | {"NUMBA_DISABLE_JIT": "1", "XDG_CACHE_HOME": str(tmp_path / "empty cache")}
    result = scrflow_json("run", own_job_file(tmp_path, INTERPRETED), "--cluster", "inline", env=debugging)
    assert figures(result) == own_job_figures(tmp_path)
