"""Makes `scrflow.actuarial` another name of the module `scrflow.pipeline.actuarial`."""

import importlib
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scrflow.pipeline.actuarial import *  # noqa: F403

sys.modules[__name__] = importlib.import_module("scrflow.pipeline.actuarial")
