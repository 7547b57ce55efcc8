"""A fitted proxy as JSON, to the bit."""

from typing import Any

import numpy as np

from scrflow.tasks.proxy.basis import Basis
from scrflow.tasks.proxy.regression import Proxy


def to_document(proxy: Proxy) -> dict[str, Any]:
    basis = proxy.basis
    return {
        "family": basis.family,
        "drivers": list(basis.drivers),
        "centre": basis.centre.tolist(),
        "transform": basis.transform.tolist(),
        "degrees": basis.degrees.tolist(),
        "coefficients": proxy.coefficients.tolist(),
        "leave_outs": proxy.leave_outs.tolist(),
        "rank": proxy.rank,
    }


def from_document(document: dict[str, Any]) -> Proxy:
    drivers, degrees = tuple(document["drivers"]), np.array(document["degrees"], dtype=np.int64)
    transform = np.array(document["transform"], dtype=np.float64).reshape(-1, len(drivers))
    basis = Basis(document["family"], drivers, np.array(document["centre"]), transform, degrees)
    return Proxy(basis, np.array(document["coefficients"]), np.array(document["leave_outs"]), document["rank"])
