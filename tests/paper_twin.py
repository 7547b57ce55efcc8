"""The estimator of the method `guided`, written again from docs/guided.md alone.

It covers Python models at levels above one half.
"""

import json
import re
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats

from scrflow.pipeline import open_run


def _stage(store, name):
    return open_run(store).dataset(name).load()


def _grown(store, stages, name):
    """The first item's number and the data, for each part of a stage that has grown."""
    names = [key for key in stages if re.fullmatch(re.escape(name) + r"(_\d+_\d+)?", key)]
    return [(0 if key == name else int(key.split("_")[-2]), _stage(store, key)) for key in names]


def _replicates(parts, paths):
    """The 16 replicates' means."""
    parts = [part for first, part in parts if first + part.scrflow_paths.values.sum() <= paths]
    counts = np.concatenate([part.scrflow_paths.values for part in parts])
    means = np.concatenate([part["values"].values.sum(axis=2).mean(axis=1) for part in parts])
    if counts.sum() != paths:
        raise ValueError("The parts of a stage overlap or fall short")
    return (counts * means).reshape(-1, 16).sum(axis=0) / counts.reshape(-1, 16).sum(axis=0)


def _step(y, h, excess=False):
    """G, or its integral."""
    if h == 0:
        return np.maximum(y, 0) if excess else 1.0 * (y > 0)
    below, density = special.ndtr(y / h), np.exp(-0.5 * (y / h) ** 2) / np.sqrt(2 * np.pi)
    return y * below + h * density / 2 if excess else below + y / (2 * h) * density


def _root(f, x, stride, way=0):
    """Where f falls through 0: nearest to x, or the first such point in the direction `way`."""
    for i in range(4000):
        for side in (way,) if way else (1, -1):
            low, high = sorted((x + side * i * stride, x + side * (i + 1) * stride))
            if f(low) > 0 >= f(high):
                return optimize.brentq(f, low, high, xtol=1e-6 * stride)
    raise ValueError("The curve has no root")


def _margin(k2, k4):
    return special.stdtrit(max(4, 2 * k2**2 / k4), 0.975) * np.sqrt(k2) + np.sqrt(k4 / k2) / 2


def estimate(store, loss, value0=None):
    """Repeat a finished store's estimate. `loss(state, value, value0)` is the model's."""
    meta = json.loads((Path(store) / "zarr.json").read_text())["attributes"]
    stages, level = meta["stages"], meta["result"]["level"]
    alpha, at = 1 - level, f"_at_{level}"
    pattern = re.compile(rf"round (\d+) of guided{at}")
    plans = {int(m[1]): plan for key, plan in meta["decisions"].items() if (m := pattern.fullmatch(key))}
    last = plans[max(plans)]
    generation = last["generation"]
    plans = {r: plan for r, plan in plans.items() if plan["generation"]["number"] == generation["number"]}
    beta, aim, suspicion = generation["multiple"], generation["aim"], generation["suspicion"]
    screened = [plan for plan in plans.values() if plan.get("picks")]

    # The proxy's sample, the reference and today
    size = next(c["value"] for c in meta["result"]["choices"] if c["name"] == "scenarios valued by the proxy")
    gj, wj = np.full((2, size), np.nan)
    for first, part in _grown(store, stages, f"proxy{generation['number']}{at}"):
        count = np.clip(size - first, 0, part.sizes["scenario"])
        gj[first : first + count] = part["values"].values.ravel()[:count]
        wj[first : first + count] = part.scrflow_weight.values[:count]
    references = _replicates(_grown(store, stages, "reference" + at), last["reference"]) if beta else np.zeros(16)
    todays = _replicates(_grown(store, stages, "today"), last["today"]) if last["today"] else np.full(16, value0)
    value0 = todays.mean()

    # Paired losses
    samples = [(f"tail{r}{at}", 8, None) for r in plans]
    samples += [(f"suspects{r}{at}", 2, plan["picks"]) for r, plan in plans.items() if plan.get("picks")]
    columns, sets = [], 0
    for name, width, picks in samples:
        data = _stage(store, name)
        v, width = data["values"].values.sum(axis=2), width if beta else 1
        rows = np.flatnonzero(np.arange(len(v)) % width) if beta else np.arange(len(v))
        v = v[rows] - beta * (v[rows // width * width] - references.mean())
        state = {k: x.values[rows] for k, x in data.items() if k != "values" and not k.startswith("scrflow_")}
        mean, nudge, zero = v.mean(axis=1), 1e-4 * aim["scale"], np.zeros(len(rows))
        cases = [(mean, value0), (v[:, 0], value0), (v[:, 1], value0), (mean + nudge, value0), (mean, value0 + nudge)]
        L, L1, L2, by_value, by_today = (loss(state, *case) for case in cases)
        W, pi = (picks["weights"], picks["inclusions"]) if picks else (data.scrflow_weight.values[rows], zero)
        slopes, g = ((by_value - L) / nudge, (by_today - L) / nudge), data.scrflow_proxy_loss.values[rows]
        columns.append([L, L1, L2, *slopes, g, W, pi, sets + rows // width, zero + (not picks)])
        sets += len(data["values"]) // width
    L, L1, L2, by_value, by_today, g, W, pi, member, tail = np.concatenate(columns, axis=1)
    member, tail = member.astype(int), tail > 0
    heads = np.unique(member, return_index=True)[1]

    # Weights
    def bell(y, centre, scale):
        return tail * u * (1 + ((y - centre) / scale) ** 2) ** -3

    n = tail.sum()
    u = W / np.where(tail, n, sum(plan["screening"]["scenarios"] for plan in screened))
    order = np.argsort(L - g)
    cumulative = np.cumsum(bell(g, aim["ranks"][0], aim["scale"])[order])
    offset = (L - g)[order][np.searchsorted(cumulative, cumulative[-1] / 2)]
    if screened:
        focus, sigma = stages[samples[0][0]]["design"]["focus"], suspicion["noise"]
        by_tail = n * np.exp(np.interp(g, focus["losses"], np.log(focus["priorities"]))) / focus["mean"]
        y = np.minimum(L1, L2) - offset - sigma
        a, z = np.maximum(y - g, 0) / (3 * sigma), np.maximum(suspicion["var"] - y, 0) / sigma
        s = a**4 / (1 + a**4) * (g < suspicion["var"]) / (1 + z**2)
        by_screen = sum(p["screening"]["scenarios"] * np.minimum(1, s / p["picks"]["threshold"]) for p in screened)
        u = u * np.where(tail, by_tail, by_screen) / (by_tail + by_screen)
    g, gj = g + offset, gj + offset

    # The curves. `mix` has the multiples of the figures from all paths and from half of them.
    def terms(x, h, b=0, mix=(2, -1), excess=False):
        whole, one, two, proxy = (_step(y - x, h, excess) for y in (L - b, L1 - 2 * b, L2 - 2 * b, g))
        return u * (mix[0] * whole + mix[1] * (one + two) / 2 - proxy)

    def proxy(x, excess=False):
        return (wj * _step(gj - x, 0, excess)).reshape(-1, 32).mean(axis=0)

    def surplus(x, h, b=0, mix=(2, -1)):
        return proxy(x).mean() + terms(x, h, b, mix).sum() - alpha

    def sharp(b, mix):
        x = np.concatenate([gj, L - b, L1 - 2 * b, L2 - 2 * b, g])
        order = np.argsort(-x)
        mass = np.concatenate([wj / size, mix[0] * u, mix[1] * u / 2, mix[1] * u / 2, -u])[order]
        x, curve = x[order], np.maximum.accumulate(np.cumsum(mass))
        return lambda chance: x[np.searchsorted(curve, chance, side="right")]

    def powers(t, replicates=(0, 0)):
        v = np.var(replicates, ddof=1) / 32
        k, totals = np.array([v, 2 * v**2 / 31]), np.bincount(member, t)
        for kind in (tail[heads], ~tail[heads]):
            T, sure = totals[kind], pi[heads][kind]
            m = np.sum(1 - sure)
            e = (T - (1 - sure) @ T / max(m, 1e-300)) * np.sqrt(1 + 1 / max(m - 1, 1))
            k += [np.sum(sure * T**p + (1 - sure) * e**p) for p in (2, 4)]
        return k

    # The SCR
    Q = sharp(0, (1, 0))
    x0 = Q(alpha)
    d = min(abs(Q(alpha * np.exp(p)) - x0) / abs(p) for p in (-0.3, 0.3, 1, 2) if alpha * np.exp(p) <= 0.7)
    near, stride = bell(L, x0, max(d, aim["scale"])), d / 50
    noise = np.sqrt(np.average((L1 - L2) ** 2 / 4, weights=near))
    h = h0 = min(max(0.3 * d * min(1, (n / 1000) ** (-1 / 7)), noise), 0.6 * d)
    for _ in range(4):
        x = _root(lambda x, h=h: surplus(x, h), x0, stride)
        gap = terms(x, h) - terms(x, h / 4)
        if abs(gap.sum()) <= 3 * np.sqrt(powers(gap)[0]):
            break
        h /= 4
    x1 = _root(lambda x: surplus(x, h, 0, (1, 0)), x0, stride)
    b = _root(lambda x: surplus(x, h, 0, (0, 1)), x1, stride) - x1
    scr = _root(lambda x: surplus(x, h, b), x1 - b, stride)
    excess = terms(scr, h, b, excess=True), proxy(scr, excess=True)
    shortfall = scr + max(excess[0].sum() + excess[1].mean(), 0) / alpha

    # The interval. Pairs are the distances to the lower and the upper end.
    def end(side):
        def f(x):
            return surplus(x, h, b) + min(side * _margin(*powers(terms(x, h, b), proxy(x))), 0.98 * alpha)

        probes = [scr + side * aim["scale"] / 2**j for j in range(6)]
        return _root(f, next((x for x in probes if side * f(x) > 0), scr), stride, side)

    low, high = end(-1), end(1)
    least = 1.96 * np.sqrt(powers(terms(scr, h, b), proxy(scr))[0]) * d / alpha
    bias = abs(b) * min((noise / d) ** 2, np.sqrt(2))
    moves = beta * np.average(by_value, weights=near) * references + np.average(by_today, weights=near) * todays
    anchor = stats.t.ppf(0.975, 15) * moves.std(ddof=1) / 4
    searched = sum(plan["picks"]["searched"] for plan in screened) if screened else u.sum() ** 2 / (u @ u)
    missed = 1 - 0.05 ** (1 / (searched + aim["searched"]))
    Q, p = sharp(b, (2, -1)), max(missed, alpha / 10)
    rise = (Q(max(alpha - p, 0.02 * alpha)) - Q(alpha)) * missed / p

    allowed = max(1 - 0.02 * alpha / missed, 0)

    atom = np.linalg.norm([1.96 * noise, h0, aim["scale"] / 250]) * (d < aim["scale"] / 4)
    jump = max((abs(step["size"]) for step in aim["control"]["proxy"].get("steps", [])), default=0)
    jump = min(jump * abs(np.average(by_value, weights=near)), 1.5 * (aim["var"] - aim["median"]))

    def ends(centre, sampling, unseen, sliver=0):
        stretched = np.where([b > 0, b <= 0], sampling + bias, np.hypot(sampling, min(bias, abs(b))))
        widths = np.sqrt(stretched**2 + atom**2 + anchor**2 + sliver**2 + np.array([0, unseen]) ** 2)
        return [float(centre - widths[0]), float(centre + widths[1])]

    interval = ends(scr, np.maximum([scr - low, high - scr], least), allowed * rise)
    unseen = allowed * missed / alpha * (aim["var"] - aim["median"]) / 2
    shortfall_interval = ends(
        shortfall, _margin(*powers(*excess)) / alpha, unseen, jump / near.sum() ** 2 * (near @ near) / 2
    )
    return {
        "scr": scr,
        "interval": interval,
        "expected_shortfall": float(shortfall),
        "expected_shortfall_interval": [shortfall_interval[0], max(shortfall_interval[1], interval[1])],
        "missed_event_chance": float(missed),
        "missed_event_scr": float(scr + rise),
        "effective_sample_size": float(near.sum() ** 2 / (near @ near)),
        "offset": float(offset),
        "tail_scale": float(d),
        "bandwidth": float(h),
        "inner_bias": b,
    }
