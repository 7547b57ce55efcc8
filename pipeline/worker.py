"""The version handshake: the one function that a coordinator of any release may call on a worker."""

import pickle
from typing import Any

from scrflow.pipeline.version import build


def serve(expected_build: str, payload: bytes) -> tuple[str, Any]:
    """Its module, name and arguments never change, so that any two releases can find out that they differ.

    The payload is a pickled function with its arguments, and is opened only if both sides run the same code.
    """
    if build() != expected_build:
        return "unfit", f"has scrflow {build()}, and the coordinator has {expected_build}"
    function, arguments = pickle.loads(payload)
    status, value = function(*arguments)
    return status, value
