"""What a run's valuations show of its proxy, over the whole distribution of the loss."""

from collections.abc import Sequence
from dataclasses import dataclass

from scrflow.tasks.correction.percentiles import ProxyDistribution, ProxyErrors


@dataclass(frozen=True)
class CheckedProxy:
    """The proxy that a run's SCR was corrected from, and the valuations that the run made.

    Attributes:
        samples: The first is the one that corrected the SCR. The proxy was not fitted to it.
        errors: The components of the corrected SCR's half-width, which add in squares.
    """

    distribution: ProxyDistribution
    samples: Sequence[ProxyErrors]
    errors: dict[str, float]
