import json
import os
import platform
import re
import subprocess
import sys

import numpy as np
import pytest

PROGRAM = """
import json
from scrflow.pipeline import Job
from scrflow.pipeline.runs.preparation import prepare
from scrflow.tasks.blocks import compute_block

found = {}
for model, sampler in [
    ({"name": "equity-linked"}, "random"),
    ({"name": "put"}, "sobol"),
    ({"name": "savings"}, "sobol"),
    ({"name": "participating", "setup": 11}, "random"),
    ({"name": "life-insurer"}, "random"),
    ({"name": "portfolio", "steps_per_year": 1}, "random"),
]:
    method = {"name": "nested", "outer": 20, "inner": 300, "sampler": sampler}
    prepared = prepare(Job(model=model, method=method, risk={"level": 0.5}, output={"keep": "paths"}))
    stage = prepared.stages[0]
    found[model["name"]] = compute_block(prepared.problem.model, stage, next(stage.blocks()), 1).values.ravel().tolist()
print(json.dumps(found))
"""


def paths(**environment):
    return json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM], env=os.environ | environment))


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="compiles for another x86 processor")
def test_kernels_compiled_without_avx_512_or_fused_multiply_add_give_the_same_paths():
    """Those also check every index, and 300 paths end in the middle of a strip and of its lanes."""
    here, plain = paths(), paths(NUMBA_CPU_NAME="x86-64-v2", NUMBA_CPU_FEATURES="", NUMBA_BOUNDSCHECK="1")
    assert here != plain  # so other code really ran
    for name, values in here.items():
        np.testing.assert_allclose(plain[name], values, rtol=0, atol=1e-11 * np.abs(values).max(), err_msg=name)


INLINED_LOOP = """
import numba
from scrflow.tasks.compiled.jit import inline, kernel
from scrflow.tasks.compiled.loops import lanes

@inline
def square(x):
    for i in range(x.size):
        x[i] *= x[i]
    for j in lanes(x.size):
        x[j] += 1.5

whole = kernel(lambda x: square(x))
whole.compile(signature := (numba.float64[::1],))
print(whole.inspect_asm(signature))
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="compiles for another x86 processor")
def test_a_loop_that_is_inlined_in_a_kernel_takes_512_bits_at_a_time_on_intel():
    """The code is only compiled, so this processor need not be able to run it."""
    intel = os.environ | {"NUMBA_CPU_NAME": "icelake-server", "NUMBA_CPU_FEATURES": ""}
    code = subprocess.check_output([sys.executable, "-c", INLINED_LOOP], env=intel, text=True)
    assert re.search(r"vmulpd.*zmm", code) and re.search(r"vaddpd.*zmm", code)
