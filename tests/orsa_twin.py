"""The projection of capital in plain NumPy, by nested simulation with no proxy, for the tests and the benchmark.

The model needs `value(state, year)`, the exact mean of its `inner`. Its `step` and `value` must broadcast: the normals
come as a list of arrays. Its loss must have one tail, so that it crosses its quantile once along the steepest line.
A model whose loss is not like that gives `true_scr(state)` and `true_unhedgeable_scr(state)`.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

TAIL = 0.005
DEPTH = -ndtri(TAIL)
LEVELS = ("0.05", "0.25", "0.5", "0.75", "0.95")
MARGIN = {"cost": 0.0475, "decay": 0.96, "floor": 0.5}

PLAIN_JOB = {
    "orsa": {"years": 5, "ratio": 1.6, "dividend_above": 1.8, "inject_below": 1.0, "risk_margin": True},
    "balance_sheet": {},
}
RULED_JOB = {
    "orsa": PLAIN_JOB["orsa"] | {"rules": {"equity_share": [[1.0, 0.35], [1.8, 0.55]]}},
    "balance_sheet": {"add_ons": {"operational": 400.0}, "tax": {"rate": 0.25, "limit": 1300.0}},
}
"""For `UnitLinked`, where the limit on tax relief binds on some paths and not on others."""


@dataclass(frozen=True)
class Sizes:
    replicates: int = 16
    """Independent runs, whose spread gives the standard errors."""
    paths: int = 16384
    """Real-world paths of one run: a power of 2."""
    pricing_paths: int = 4
    """For the risk margin at one path and year: even. Their noise of deviation s in the ratio biases what follows from
    the ratio by a term in s^2. For `UnitLinked` s is under 0.003. A model with a larger risk margin needs more."""
    pricing_paths_today: int = 16384
    """For today's, in one run: a power of 2."""
    scr_nodes: int = 3
    """Gauss-Hermite nodes for each normal, in an SCR."""
    margin_nodes: int = 3
    """The same in an unhedgeable SCR."""


@cache
def gauss_hermite(dimension, nodes):
    """Points (dimension, point) and weights (point,) for standard normals."""
    x, w = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=dimension)), dtype=int)
    return x[index].T, (w / w.sum())[index].prod(axis=1)


def quantile(loss, dimension, nodes, turns, passes):
    """The 99.5% quantile of loss(z) at each state, where z is (dimension, point, state) and the loss (point, state).

    Parallel lines run up the loss's steepest slope, through the nodes of a quadrature across it. If line i reaches the
    loss q at depth b(i), then q is exceeded with the chance sum of weight(i) Phi(-b(i)). The direction is corrected
    `turns` times, and the depths are found in `passes` of the secant method.
    """
    axes = np.eye(dimension)[:, :, None]
    centre, reach = 0.0, DEPTH
    for _ in range(turns + 1):
        up, down = np.split(loss(centre + reach * np.concatenate([axes, -axes], axis=1)), 2)
        gradient = (up - down) / (2 * reach) + 1e-12  # a flat loss needs a direction too
        steepest = np.linalg.norm(gradient, axis=0)
        direction = (gradient / steepest)[:, None]
        centre, reach = DEPTH * direction, 1.0

    # Householder's reflection takes the first axis to the direction, and so the other axes to the plane across it.
    points, weights = gauss_hermite(dimension - 1, nodes)
    points = np.vstack([np.zeros(len(weights)), points])[:, :, None]
    mirror = direction + np.copysign(axes[:, :1], direction[0])
    across = points - 2 * mirror * (mirror * points).sum(axis=0) / (mirror**2).sum(axis=0)

    depths, slopes, last = np.full(across.shape[1:], DEPTH), steepest, None
    for _ in range(passes):
        losses = loss(across + depths * direction)
        if last is not None:
            moved = depths - last[0]
            has_moved = np.abs(moved) > 1e-6
            secants = (losses - last[1]) / np.where(has_moved, moved, 1)
            slopes = np.where(has_moved, np.maximum(secants, steepest / 10), slopes)
        last = depths, losses
        found, depths = _quantile_of_straight_lines(depths, losses, slopes, weights)
    return found


def _quantile_of_straight_lines(depths, losses, slopes, weights):
    """And the depth at which each line reaches it. Newton's method, on the normal score of the chance."""
    found = weights @ (losses + slopes * (DEPTH - depths))
    for _ in range(3):
        reached = depths + (found - losses) / slopes
        score = -ndtri(weights @ ndtr(-reached))
        found = found + (DEPTH - score) / (weights @ (np.exp((score**2 - reached**2) / 2) / slopes))
    return found, np.clip(depths + (found - losses) / slopes, -8, 8)


def one_year_loss(model, state, year, pricing=False):
    """As a function of the step's normals."""
    value = model.value(state, year)

    def loss(z):
        after = model.step(state, z, year, pricing=pricing)
        d = after["discount"] / state["discount"]
        return value - d * (model.value(after, year + 1) + after["cash_flow"])

    return loss


def scr(model, state, year, nodes):
    if hasattr(model, "true_scr"):
        return model.true_scr(state)
    return quantile(one_year_loss(model, state, year), model.outer_dimension, nodes, turns=2, passes=3)


def unhedgeable_scr(model, state, year, nodes):
    if hasattr(model, "true_unhedgeable_scr"):
        return model.true_unhedgeable_scr(state)
    loss = one_year_loss(model, state, year, pricing=True)
    hedgeable = [row for row in range(model.outer_dimension) if row not in model.unhedgeable]
    points, weights = gauss_hermite(len(hedgeable), nodes)

    def averaged(z):
        rows = dict(zip(hedgeable, points[:, :, None, None], strict=True))
        rows |= dict(zip(model.unhedgeable, z[:, None], strict=True))
        return np.tensordot(weights, loss([rows[row] for row in range(model.outer_dimension)]), axes=1)

    return quantile(averaged, len(model.unhedgeable), nodes, turns=0, passes=2)


def in_chunks(figure, model, state, year, nodes, size):
    """The figure at each state. Arrays that stay in the cache are several times faster."""
    starts = range(0, len(state["discount"]), size)
    chunks = ({name: entry[start : start + size] for name, entry in state.items()} for start in starts)
    return np.concatenate([figure(model, chunk, year, nodes) for chunk in chunks])


def risk_margin(model, state, year, z, nodes, cost, decay, floor):
    """At each state, from the pricing paths of z (year ahead, normal, state, path)."""
    count, paths = z.shape[2:]
    held = in_chunks(unhedgeable_scr, model, state, year, nodes, 512).repeat(paths)
    now, total = {name: entry.repeat(paths) for name, entry in state.items()}, 0.0
    for ahead in range(model.years - year):
        if ahead:
            held = in_chunks(unhedgeable_scr, model, now, year + ahead, nodes, 512)
        now = model.step(now, z[ahead].reshape(model.outer_dimension, -1), year + ahead, pricing=True)
        total = total + max(decay**ahead, floor) * held * now["discount"]
    return cost * total.reshape(count, paths).mean(axis=1) / state["discount"]


def sobol_normals(years, dimension, paths, random):
    """(year, normal, path)"""
    points = qmc.Sobol(years * dimension, seed=random).random(paths) + 2.0**-31
    return ndtri(points).T.reshape(years, dimension, paths)


def net_scr(var, balance_sheet):
    gross = var + sum(balance_sheet.get("add_ons", {}).values())
    tax = balance_sheet.get("tax", {"rate": 0, "limit": 0})
    return gross - np.minimum(tax["rate"] * gross, tax["limit"])


def project(model, job, sizes, random):
    """One run: today's figures, and a row for each year."""
    orsa, sheet, dimension = job["orsa"], job["balance_sheet"], model.outer_dimension
    terms = orsa.get("risk_margin", False)

    def margin_at(state, year):
        if terms is False:
            return np.zeros_like(state["discount"])
        if year == 0:
            z = sobol_normals(model.years, dimension, sizes.pricing_paths_today, random)[:, :, None]
        else:
            z = random.standard_normal((model.years - year, dimension, sizes.paths, sizes.pricing_paths // 2))
            z = np.concatenate([z, -z], axis=-1)
        return risk_margin(model, state, year, z, sizes.margin_nodes, **MARGIN | ({} if terms is True else terms))

    shocks = sobol_normals(orsa["years"], dimension, sizes.paths, random)
    state = {name: np.array([entry]) for name, entry in model.start.items()}
    # An error today would move every path alike, and one state costs little.
    value, var, margin = model.value(state, 0), scr(model, state, 0, 2 * sizes.scr_nodes), margin_at(state, 0)
    cash = orsa["ratio"] * net_scr(var, sheet) - value + margin
    today = {"scr": var[0], "risk_margin": margin[0], "value": value[0], "cash": cash[0]}

    state, breached, rows = {name: entry.repeat(sizes.paths) for name, entry in state.items()}, False, []
    for year, z in enumerate(shocks, start=1):
        before, state = state, model.step(state, z, year - 1)
        discount = state["discount"]
        cash = cash * before["discount"] / discount + state["cash_flow"]
        var, margin = in_chunks(scr, model, state, year, sizes.scr_nodes, 128), margin_at(state, year)
        own_funds, required = cash + model.value(state, year) - margin, net_scr(var, sheet)
        ratio = own_funds / required
        breached = breached | (ratio < 1)

        ratio_after = np.clip(ratio, orsa.get("inject_below", -np.inf), orsa.get("dividend_above", np.inf))
        paid = (ratio - ratio_after) * required
        cash = cash - paid
        chosen = {name: np.interp(ratio_after, *np.transpose(rule)) for name, rule in orsa.get("rules", {}).items()}
        state = state | chosen

        amounts = {"own_funds": own_funds, "scr": var, "net_scr": required, "risk_margin": margin}
        amounts |= {"dividend": np.maximum(paid, 0), "injection": np.maximum(-paid, 0)}
        rows.append(
            {name: (discount * amount).mean() for name, amount in amounts.items()}
            | {
                "breach_chance": breached.mean(),
                "ratio_quantiles": {level: np.quantile(ratio, float(level), method="hazen") for level in LEVELS},
                "parameters": {name: entry.mean() for name, entry in chosen.items()},
            }
        )
    return today, rows


def with_errors(runs):
    """The mean of each figure over the runs, and its standard error as NAME_error."""
    found = {}
    for name, first in runs[0].items():
        if isinstance(first, dict):
            inside = with_errors([run[name] for run in runs])
            found[name] = {key: inside[key] for key in first}
            found[f"{name}_error"] = {key: inside[f"{key}_error"] for key in first}
        else:
            figures = np.array([run[name] for run in runs])
            found[name] = float(figures.mean())
            found[f"{name}_error"] = float(figures.std(ddof=1) / np.sqrt(len(runs)))
    return found


def reference(model, job, seed=0, **sizes):
    """The job, today's figures, and under "orsa" the result's rows. `sizes` are the fields of `Sizes`."""
    sizes = Sizes(**sizes)
    runs = [project(model, job, sizes, random) for random in np.random.default_rng(seed).spawn(sizes.replicates)]
    todays, projections = zip(*runs, strict=True)
    rows = [{"year": year} | with_errors(rows) for year, rows in enumerate(zip(*projections, strict=True), start=1)]
    return {"job": job} | with_errors(todays) | {"orsa": rows}
