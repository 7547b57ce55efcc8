"""Keeps a total of funds from being counted as one more fund."""

import json
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from scipy.optimize import nnls

from scrflow.storage.readers.tables.problems import listed, quoted
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.layout import label_key
from scrflow.tasks.outside.trend import evenly

_ROUNDING = 1e-3  # relative, of a file with few decimals
_COMPARED_IDS, _MOST_SEARCHED_FUNDS = 200, 100


def vouching(name: str, vouched: Collection[str]) -> str:
    return f"say so under [model]: vouched = {json.dumps([*sorted(vouched), name], ensure_ascii=False)}"


def _is_sum(total: Floats, parts: Floats) -> bool:
    """`total` is (id, item), and `parts` are (id, item, fund). Each item must agree, however small."""
    gaps, sizes = np.abs(total - parts.sum(axis=2)).sum(axis=0), np.abs(parts).sum(axis=(0, 2))
    return bool((gaps <= _ROUNDING * (sizes + _ROUNDING * sizes.sum())).all())


def require_total(about: str, label: str, total: Floats, funds: Floats, vouched: Collection[str]) -> None:
    """Rows that are labelled as a total are passed over only if they are one."""
    if _is_sum(total, funds):
        return
    rows, remedy = "rows with no fund", "give it a name."
    if label:
        rows, remedy = f"rows {quoted(label)}", vouching(label, vouched)
    raise InputError(
        f"{about}: the {rows} look like a total, and are not the sum of the funds. Is a fund missing? If they are a "
        f"subtotal, leave them out. If they are a fund of their own, {remedy}"
    )


def _possible_parts(values: Floats, fund: int) -> Iterator[list[int]]:
    others = [other for other in range(values.shape[2]) if other != fund and values[:, :, other].any()]
    yield others
    if 1 < len(others) <= _MOST_SEARCHED_FUNDS:
        flat = values.reshape(-1, values.shape[2]) / np.abs(values).max()
        shares = nnls(flat[:, others], flat[:, fund], maxiter=100 * len(others))[0]
        yield np.compress(shares > 0.5, others).tolist()


def require_no_sums(about: str, funds: Sequence[str], values: Floats, vouched: Collection[str]) -> None:
    """Whatever its name, a fund that is the sum of others for every id is suspect. `values` are (id, item, fund)."""
    values, sure = values[evenly(np.arange(len(values)), _COMPARED_IDS)], set(map(label_key, vouched))
    for fund, name in enumerate(funds):
        is_constant = (values[:, :, fund] == values[:1, :, fund]).all()
        if is_constant or label_key(name) in sure:
            continue
        for parts in _possible_parts(values, fund):
            is_vouched_twin = len(parts) == 1 and label_key(funds[parts[0]]) in sure
            if parts and not is_vouched_twin and _is_sum(values[:, :, fund], values[:, :, parts]):
                raise InputError(
                    f"{about}: for every id, {quoted(name)} is the sum of {listed([funds[i] for i in parts], 8)}, "
                    "which would count twice. If it is a total, leave its rows out. If it is a fund of its own, "
                    f"{vouching(name, vouched)}"
                )
