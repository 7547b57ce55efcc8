"""Methods: each plans stages and reduces them, and leaves the running to the runner.

A method's class is loaded only when a job names it, so what a report must say of a method stands here.
"""

from collections.abc import Mapping
from typing import NamedTuple


class Entry(NamedTuple):
    location: str
    """Of its class."""
    caveats: Mapping[str, str] = {}
    """What a reader should know of a field of the result when it comes from this method."""


_RANKED_BY_PROXY = "The scenarios are ranked by the proxy's losses."

DEFAULT_METHOD = "guided"
_DEFAULTS_BY_MODEL = {"group": "lsmc"}

METHODS = {
    "guided": Entry(
        "scrflow.pipeline.methods.guided.method:Guided",
        {
            "loss_distribution": "These are the proxy's losses. The SCR also has the corrections that remove the "
            "proxy's error, which this picture lacks.",
            "tail_scenario": _RANKED_BY_PROXY,
            "proxy": "The SCR is not read from this proxy. The one that the valuations corrected was fitted again "
            "to all samples, so that it serves at the base too. Nothing corrects the values of this one.",
            "levels": "Each variance is that of the level's mean, times its scenarios.",
        },
    ),
    "exact": Entry("scrflow.pipeline.methods.exact:Exact"),
    "nested": Entry(
        "scrflow.pipeline.methods.nested:Nested",
        {
            "loss_distribution": "Inner noise makes these losses wider than the true ones.",
            "value_distribution": "Inner noise widens it.",
        },
    ),
    "lsmc": Entry(
        "scrflow.pipeline.methods.lsmc.method:Lsmc",
        {
            "loss_distribution": "These are the proxy's losses.",
            "value_distribution": "These are the proxy's values.",
            "tail_scenario": _RANKED_BY_PROXY,
        },
    ),
    "mlmc": Entry(
        "scrflow.pipeline.methods.mlmc.method:Mlmc",
        {"tail_scenario": "The scenarios are ranked by losses from few inner paths, whose noise shrinks the shifts."},
    ),
    "metamodel": Entry(
        "scrflow.pipeline.methods.metamodel:Metamodel",
        {"loss_distribution": "These are the metamodel's losses."},
    ),
    "mean": Entry("scrflow.pipeline.methods.mean:Mean"),
    "dimension": Entry("scrflow.pipeline.methods.dimension:Dimension"),
}


def caveat(method: str, field: str) -> str:
    """Empty if there is none."""
    return METHODS[method].caveats.get(field, "") if method in METHODS else ""


def default_method(model: object) -> str:
    """For a job's table [model], which has not been checked yet."""
    return _DEFAULTS_BY_MODEL.get(str(model.get("name")), DEFAULT_METHOD) if isinstance(model, dict) else DEFAULT_METHOD
