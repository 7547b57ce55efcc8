"""What a reader of a finished run must be told about its proxy."""

from collections.abc import Mapping
from typing import Any

from scrflow.storage.readers.text import as_typed

_NOTABLE_GAP = 0.03  # of the SCR; a proxy that follows the tail is nearer than that


def no_proxy(method: str, store: str) -> str:
    if method == "guided":
        command = as_typed("scrflow", "resume", store)
        return f"The run in {store} holds no proxy, as an earlier release finished it. `{command}` adds one."
    return f'The run in {store} holds no proxy of its own. Name one that was fitted by method "guided" or "lsmc".'


def own_scr(proxy: Mapping[str, Any], scr: float | None) -> str | None:
    """None unless valuations have corrected the run's SCR."""
    if (own := proxy.get("scr")) is None or scr is None:
        return None
    return f"The proxy alone gives an SCR of about {_rounded(own)}, and the run's corrected SCR is {_rounded(scr)}."


def gap_warning(proxy: Mapping[str, Any], scr: float | None) -> str | None:
    """If the proxy lacks much of what the valuations found."""
    if scr is None or abs(proxy.get("scr", scr) - scr) <= _NOTABLE_GAP * abs(scr):
        return None
    return (
        f"{own_scr(proxy, scr)} Figures that rest on the proxy lack that correction. If the value rests on an entry of "
        "the state that is not among the model's `drivers`, list it there."
    )


def _rounded(amount: float) -> str:
    return f"{float(f'{amount:.4g}'):,.12g}"
