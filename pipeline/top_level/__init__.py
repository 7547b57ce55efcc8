"""A life insurer's Solvency Capital Requirement by simulation, on dask and zarr.

    import scrflow

    result = scrflow.run("job.toml", store="run.zarr")

The names are those of `scrflow.pipeline`, and load on first use.
"""

# This file installs as the package `scrflow`, above the four source folders.

import importlib
from typing import TYPE_CHECKING, Any

import scrflow.pipeline as _pipeline
from scrflow.pipeline.version import VERSION

if TYPE_CHECKING:
    from scrflow.pipeline import *  # noqa: F403

    from . import actuarial as actuarial
else:
    __all__ = [*_pipeline.__all__, "actuarial"]

__version__ = VERSION


def __getattr__(name: str) -> Any:
    if name == "actuarial":
        return importlib.import_module("scrflow.pipeline.actuarial")
    if name not in _pipeline.__all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_pipeline, name)


def __dir__() -> list[str]:
    return [*_pipeline.__all__, "__version__", "actuarial"]
