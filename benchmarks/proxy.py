"""The figures of docs/proxy.md. Run as `python benchmarks/proxy.py PART [--data FOLDER]`.

`portfolio` needs the files of the DAV's portfolio 1 in FOLDER, and `curves` EIOPA's workbooks.
"""

import argparse
import importlib.resources
from pathlib import Path

import numpy as np

from scrflow.pipeline import Job, run
from scrflow.storage.readers.curves import CurveFile, read_curve
from scrflow.tasks.models.life_insurer.model import LifeInsurer

INLINE = {"cluster.kind": "inline"}
CASE = Job.from_file(str(importlib.resources.files("scrflow.pipeline.examples") / "life-insurer.toml"), INLINE)


def portfolio(arguments):
    def files(name):
        (inputs,) = arguments.data.glob(f"{name}_input*.csv")
        return {"inputs": inputs, "results": arguments.data / f"{name}_result.csv"}

    sets = [{"name": "validation", **files("validation")}, {"name": "tail", **files("nested")}]
    model = {"name": "external", "fitting": files("train"), "validation": sets}
    adaptive = {"basis": "adaptive"}
    plain = adaptive | {"weighting": "none"}
    small = plain | {"max_terms": 150, "degree": 4}
    for keys in ({"degree": 2}, small, plain, adaptive | {"weighting": "variance"}, adaptive):
        result = run(Job(model=model, method={"name": "lsmc", "correct": False, **keys}).changed(INLINE))
        errors = ", ".join(f"{s['name']} {s['mean_absolute_error']:.4f}" for s in result.validation["sets"])
        print(f"{keys}: {result.proxy['terms']} terms, {errors}, {result.seconds:.1f} s")
    print(result.warnings[-1])


def case(arguments):
    print(run(CASE))


def nested(arguments):
    """On the case study's own real-world scenarios."""
    method = {"name": "nested", "outer": 100_000, "inner": 1024, "batches": 4}
    print(run(Job(model={"name": "life-insurer"}, method=method).changed(INLINE)))


def seeds(arguments):
    """The case study's verdicts over seeds."""
    changes = {"method.outer": arguments.outer, "method.inner": arguments.inner, "method.what_if": None}
    for seed in range(1, arguments.seeds + 1):
        result = run(CASE.changed(changes | {"seed": seed, "method.validation": {"inner": 4096}}))
        scale, (low, high) = result.validation["scale"], result.interval
        sets = (
            f"{s['name']}: bias {s['mean_error'] / scale:+.2%}, rms {s['rms_error'] / scale:.2%}, "
            + ("pass" if s["passed"] else "FAIL")
            for s in result.validation["sets"]
        )
        print(f"seed {seed}: SCR {result.scr:.4f} +- {(high - low) / 2:.4f}; {'; '.join(sets)}", flush=True)


def coverage(arguments):
    """Of the exact SCR and shortfall of `equity-linked`, where the fit's noise is most of the error."""
    for basis in ({"basis": "adaptive"}, {"degree": 5}):
        method = {
            "name": "lsmc",
            "correct": False,
            "outer": 4096,
            "inner": 4,
            "sampler": "random",
            "forecast": 32_768,
            **basis,
        }
        job = Job(model={"name": "equity-linked", "maturity": 5}, method=method).changed(INLINE)
        results = [run(job.changed({"seed": seed})) for seed in range(arguments.seeds)]
        var = sum(r.interval[0] <= r.exact_scr <= r.interval[1] for r in results)
        ends = np.array([(*r.expected_shortfall_interval, r.exact_expected_shortfall) for r in results]).T
        shortfall = ((ends[0] <= ends[2]) & (ends[2] <= ends[1])).sum()
        print(f"{basis}: of {len(results)} intervals, {var} cover the SCR and {shortfall} the shortfall")


def curves(arguments):
    """The deflator is the reciprocal of the growth of cash, and its mean is the price of a bond."""
    for path in sorted(path for path in arguments.data.iterdir() if path.suffix in (".csv", ".xlsx")):
        curve = read_curve(path.name, path.read_bytes(), CurveFile(file=path.name, currency="EUR"))
        model = LifeInsurer(curve=curve)
        z = np.random.default_rng(1).standard_normal((model.today_dimension, 2**16))
        still = model.state_at({"short_rate": np.zeros(z.shape[1])})
        deflators = 1 / model._market.growth(model._forwards, still, z)[:, 0].cumprod(axis=0)
        gaps = deflators.mean(axis=1) - np.exp(curve.log_bond(np.arange(1, model.years + 1)))
        scores = gaps[1:] / (deflators[1:].std(axis=1) / 2**8)
        total = model.values_today(z).sum(axis=0)
        print(
            f"{path.name}: one-year rate {curve.spot_rates[0]:.3%}; bonds repriced within {np.abs(gaps).max():.1e}, "
            f"{np.abs(scores).max():.1f} standard errors; assets 11, paid out {total.mean():.4f} +- "
            f"{total.std() / 2**8:.4f}"
        )


def main():
    parts = {part.__name__: part for part in (portfolio, case, nested, seeds, coverage, curves)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--outer", type=int, default=5000)
    parser.add_argument("--inner", type=int, default=10)
    arguments = parser.parse_args()
    if arguments.part in ("portfolio", "curves") and arguments.data is None:
        parser.error(f"{arguments.part} needs --data")
    parts[arguments.part](arguments)


if __name__ == "__main__":
    main()
