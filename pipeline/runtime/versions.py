"""The versions of the packages that a run's numbers depend on, and the kind of processor, in this process."""

import contextlib
import functools
import importlib.metadata
import platform
import sys

import numpy as np
from llvmlite.binding import get_host_cpu_name

from scrflow.pipeline.loading.recipe import Recipe
from scrflow.pipeline.version import build as scrflow_build

_OURS = ("numpy", "scipy", "numba", "dask", "distributed", "zarr")


@functools.cache
def _installed(package: str) -> str:
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(package)
    return ""


def _version(package: str) -> str:
    """That of the module in use comes first, as another may have been installed since."""
    loaded = getattr(sys.modules.get(package), "__dict__", {}).get("__version__")
    return loaded if isinstance(loaded, str) else _installed(package)


def _processor() -> str:
    """Its design, by which BLAS chooses its code, and the widest instructions that NumPy uses on it."""
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    used = [*extensions.get("baseline", []), *extensions.get("found", [])]
    return " ".join([platform.machine(), get_host_cpu_name(), *used[-1:]])


def versions(recipe: Recipe) -> dict[str, str]:
    """Of scrflow, of what it computes with, and of what the model imports. The processor is listed with them."""
    found = {package: _version(package) for package in (*_OURS, *(recipe.shipment.packages if recipe.shipment else ()))}
    known = {package: version for package, version in found.items() if version}
    return {"scrflow": scrflow_build(), "python": platform.python_version(), **known, "processor": _processor()}
