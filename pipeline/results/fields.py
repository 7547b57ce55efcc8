"""A result's data, which is all that its summary and its report need."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from scrflow.pipeline.methods.findings import PROXY_MISFIT, QUESTIONS_MISFIT, Findings

UNCHECKED = "proxy only, not checked"
_SPLIT_MISFIT = "misfit in the split by risk"  # as a result of format 2 has it


@dataclass(frozen=True, kw_only=True, repr=False)
class ResultFields(Findings):
    """The findings, and the run that they came from."""

    inputs: list[str] = field(default_factory=list)
    model: str
    method: str
    level: float | None = None
    horizon: float | None = None
    blocks_computed: int
    blocks_reused: int
    seconds: float
    slots: int | None = None
    utilisation: float | None = None
    store: str

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {k: list(v) if isinstance(v, tuple) else v for k, v in dataclasses.asdict(self).items()}


def is_unchecked(result: Findings) -> bool:
    """Whether the SCR rests on a proxy that no valuation has checked."""
    return PROXY_MISFIT in result.interval_omits


def titled(title: str, result: Findings) -> str:
    """For a table of figures beside the SCR."""
    has_proxy_only = {PROXY_MISFIT, QUESTIONS_MISFIT, _SPLIT_MISFIT}.intersection(result.interval_omits)
    return f"{title}: {UNCHECKED}" if has_proxy_only else title
