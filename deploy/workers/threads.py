"""A worker computes on one core, and the programs that it starts keep the user's own counts of threads.

Libraries read these variables as they load. So a launcher sets them before its imports, and each worker puts the
user's back before it runs any of the user's code.
"""

import json
import os

_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",  # Apple's Accelerate, which nothing else controls
)
_USERS_COUNTS = "SCRFLOW_USERS_THREADS"  # a variable too, so that it reaches a worker that is spawned

is_own_worker = False
"""Whether this process is a worker that scrflow started, which has one core to itself."""


def hold_to_one() -> None:
    os.environ[_USERS_COUNTS] = json.dumps({name: os.environ[name] for name in _VARIABLES if name in os.environ})
    os.environ.update(dict.fromkeys(_VARIABLES, "1"))


def give_back() -> None:
    global is_own_worker
    from numba.core import config

    for name in _VARIABLES:
        os.environ.pop(name, None)
    os.environ.update(json.loads(os.environ.pop(_USERS_COUNTS, "{}")))
    # numba would read its variables again when it next compiles, and raise if its threads had started by then.
    config.reload_config()
    config.NUMBA_NUM_THREADS = 1
    is_own_worker = True
