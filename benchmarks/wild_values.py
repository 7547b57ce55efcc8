"""False alarms and detection in fitting and validation files: python benchmarks/wild_values.py [--seeds FIRST STOP]

A fault that passes counts as missed if it moves the SCR of a cubic least-squares proxy by more than 2%, and by more
than the fit's own standard error. For a validation set, it must move the mean error by 2% of the SCR.
"""

import argparse
import itertools
from collections import Counter, defaultdict

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.doubts.fitting import FittingCheck
from scrflow.tasks.doubts.signs import error_codes
from scrflow.tasks.doubts.validation import validation_doubts


def put(x, z, volatility=0.54):
    """Its payoff on the paths z, or its price if there are none."""
    fund, strike = np.exp(0.18 * x[0]), np.exp(-0.18 - 0.054 * x[1])
    if z is not None:
        return np.maximum(strike - fund * np.exp(volatility * z - volatility**2 / 2), 0).mean(axis=0)
    d = np.log(strike / fund) / volatility + volatility / 2
    return strike * ndtr(d) - fund * ndtr(d - volatility)


def linear(x, z):
    return 1000 + 40 * x[0] + 25 * x[1] - 15 * x[2] - 3 * x[0] ** 2 + (0 if z is None else 30 * z.mean(axis=0))


def guarantee(x, z):
    return 300 + 90 * np.exp(0.18 * x[0]) - 700 * np.exp(-0.06 * x[2]) * put(x, z)


def growth(x, z, volatility):
    shock = 1 if z is None else np.exp(volatility * z - volatility**2 / 2).mean(axis=0)
    return 400 * np.exp(0.2 * x[0] + 0.05 * x[1]) * shock - 100


def kinks(x, z):
    return 500 + 30 * x[0] - 80 * np.maximum(-x[0] - x[1] - 1.5, 0) - 20 * np.abs(x[2]) + 6 * x[3] * x[4]


MODELS = {  # each with its number of drivers
    "light noise": (3, linear),
    "centred on 0": (3, lambda x, z: linear(x, z) - 990),
    "guarantee": (3, guarantee),
    "guarantee, 30 drivers": (30, lambda x, z: guarantee(x, z) + 4 * x[3:].sum(axis=0)),
    "payoff tied at 0": (3, lambda x, z: -1000 * put(x, z)),
    "rare payoff": (3, lambda x, z: 200 + 10 * x[2] - 3000 * put(x + 0.5, z, 0.12)),
    "lognormal noise": (3, lambda x, z: growth(x, z, 0.6)),
    "heavy lognormal noise": (3, lambda x, z: growth(x, z, 1.1)),
    "rounded": (3, lambda x, z: np.round(guarantee(x, z))),
    "exact, smooth": (3, lambda x, z: -1000 * np.exp(-0.1 * x[0]) - 100 * np.exp(-0.36 * x[1])),
    "exact, kinks": (6, kinks),
    "exact, floored at 0": (3, lambda x, z: np.maximum(linear(x, None) - 900, 0)),
    "jump": (8, lambda x, z: linear(x, z) - 600 * (x[7] > 2.5)),
    "jump of 30 SCRs": (8, lambda x, z: linear(x, z) - 4500 * (x[7] > 2.7)),
    "joint jump": (8, lambda x, z: guarantee(x, z) - 2500 * ((x[6] > 1.4) & (x[7] < -1.4))),
    "oblique jump": (8, lambda x, z: kinks(x, z) - 900 * (x[4:].sum(axis=0) > 5)),
}


def some(random, count, share):
    return random.choice(count, max(round(share * count), 1), replace=False)


def changed(values, rows, change):
    values = values.copy()
    values[rows] = change(values[rows])
    return values


def faults(random, values):
    count = len(values)
    for code, share in itertools.product((-9999.0, 99999.0, 1e30, 0.0), (0, 0.005, 0.05)):
        yield f"code {code:g}", changed(values, some(random, count, share), lambda _, code=code: code)
    for factor in (1000, 0.001, -1):
        for share in (0.05, 0.3, 0.5):
            start = random.integers(count - (size := max(int(share * count), 1)) + 1)
            yield f"a part x {factor:g}", changed(values, slice(start, start + size), lambda v, f=factor: f * v)
        for share in (0, 0.05):
            yield f"scattered x {factor:g}", changed(values, some(random, count, share), lambda v, f=factor: f * v)


def cubic(x):
    """In the first three drivers, and linear in the others."""
    powers = [c for degree in range(4) for c in itertools.combinations_with_replacement(range(3), degree)]
    return np.vstack([[x[list(c)].prod(axis=0) for c in powers], x[3:]])


def fitting_doubts(x, values):
    return error_codes(values) or FittingCheck(x, values).doubts([np.arange(len(values))])


def trial(name, seed, with_faults, counts):
    drivers, model = MODELS[name]
    random = np.random.default_rng(seed)
    count, paths = (500, 2000, 8000)[seed % 3], 1 + seed // 6 % 2
    x = random.uniform(-4, 4, (drivers, count)) if seed % 2 else random.standard_normal((drivers, count))
    values = model(x, random.standard_normal((paths, count)))
    counts[name]["files"] += 1
    if found := fitting_doubts(x, values):
        counts[name]["false alarms"] += 1
        print(f"  {name}, seed {seed}: {len(found[0].rows)} {found[0].reason}")
        return
    world = random.standard_normal((drivers, 20_000))
    exact, check = model(world, None), FittingCheck(x, values)
    region = world[:, np.argsort(exact)[80:120]]
    sets = [(points, model(points, None)) for points in (region, random.uniform(-3.5, 3.5, (drivers, 40)))]
    for points, full in sets:
        if found := validation_doubts(check, points, full, None):
            counts[name]["false alarms, validation"] += 1
            print(f"  {name}, seed {seed}, validation: {len(found[0].rows)} {found[0].reason}")
    if not with_faults:
        return
    solver, design, today = np.linalg.pinv(cubic(x)), cubic(world), model(np.zeros((drivers, 1)), None).item()
    fitted = values @ solver @ design
    scr, near = today - np.quantile(fitted, 0.005), np.argsort(fitted)[80:120]
    error = np.linalg.norm(solver @ design[:, near].mean(axis=1) * (values - values @ solver @ cubic(x)))
    for fault, wild in faults(random, values):
        move = abs(today - np.quantile(wild @ solver @ design, 0.005) - scr)
        if move > max(0.02 * abs(scr), error):
            counts[fault]["material"] += 1
            if not fitting_doubts(x, wild):
                counts[fault]["missed"] += 1
                print(f"  {name}, seed {seed}: {fault} in {(wild != values).sum()} rows moves {move / scr:.1%}")
    full = sets[0][1]
    for fault, wild in [*faults(random, full), *((f"all x {f:g}", f * full) for f in (1000, 0.001, -1))]:
        if abs((wild - full).mean()) > 0.02 * abs(scr):
            counts[fault]["material, validation"] += 1
            if not (error_codes(wild) or validation_doubts(check, region, wild, None)):
                counts[fault]["missed, validation"] += 1
                print(f"  {name}, seed {seed}, validation: {fault} in {(wild != full).sum()} rows")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 12])
    parser.add_argument("--sound", action="store_true", help="only the false alarms")
    arguments, counts = parser.parse_args(), defaultdict(Counter)
    for name, seed in itertools.product(MODELS, range(*arguments.seeds)):
        trial(name, seed, not arguments.sound, counts)
    for name, found in [*counts.items(), ("all", sum(counts.values(), Counter()))]:
        print(f"{name}: {', '.join(f'{count} {what}' for what, count in found.items())}")
