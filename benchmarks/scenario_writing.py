"""Scenario files against pandas, and their memory: python benchmarks/scenario_writing.py [--simulations N] [--times 10]

A simulation has 50 years and 15 variables, and each pair has its own stress, as in a request. Our time includes making
the scenarios. That of pandas is only `to_csv`, in the faster of two forms, of tables that are ready and rounded.
Timed files go to the temporary folder, one at a time: 10^5 simulations take 1 GB. The larger file is thrown away.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from harness import hardware, peak_mb, report

from scrflow import Job
from scrflow.pipeline.runs.preparation import prepare
from scrflow.storage.writers.scenario_files import ScenarioWriter
from scrflow.tasks.actuarial.scenarios.source import POINT_SHIFT

FUNDS = {"equity": 0.2, "property": 0.1, "private_equity": 0.25, "infrastructure": 0.15}
DRIVERS = {  # the base, the standard deviation and the binding
    "level": (0.0, 0.006, {"curve": {"1": 1.0}}),
    "slope": (0.0, 0.002, {"curve": {"1": -1.0, "20": 1.0}}),
    "equity": (1.0, 0.15, {"index": "equity"}),
    "equity_vol": (0.2, 0.03, {"volatility": "equity"}),
    "rate_vol": (1.0, 0.15, {"volatility": "rate"}),
}


def source_of(folder, layout):
    curve = Path(folder, "curve.csv")
    curve.write_text("maturity,spot\n" + "".join(f"{t},{0.033 - 0.013 * 0.95**t:.6f}\n" for t in range(1, 121)))
    economy = {
        "curve": str(curve),
        "years": 50,
        "rates": {"speed": 0.02, "volatility": 0.008},
        "funds": FUNDS,
        "correlations": [["rate", "equity", 0.2], ["equity", "property", 0.5]],
        "terms": [1, 2, 3, 5, 7, 10, 15, 20, 25, 30],
        "layout": layout,
        "drivers": {name: binding for name, (_, _, binding) in DRIVERS.items()},
    }
    drivers = {
        name: {"base": base, "distribution": "lognormal" if base else "normal", "deviation": deviation}
        for name, (base, deviation, _) in DRIVERS.items()
    }
    model = {"name": "external", "exchange": str(Path(folder, "requests")), "risk_drivers": drivers, "economy": economy}
    return prepare(Job(model=model, method={"budget": 100_000})).problem.valuer.software.economy


def pieces(source, simulations):
    """The arguments of `ScenarioWriter.lines`. Each pair has its own drivers and its own Sobol set."""
    random, (bases, deviations, _) = np.random.default_rng(1), zip(*DRIVERS.values(), strict=True)
    for first in range(0, simulations, source.piece):
        rows = np.arange(first, min(first + source.piece, simulations))
        inputs = bases + random.uniform(-3, 3, (source.piece // 2, len(DRIVERS))) * deviations
        table = source.table(inputs[(rows - first) // 2], rows // 2 + (rows % 2 << POINT_SHIFT))
        yield table, [f"abcdef-1-{row + 1}" for row in rows.tolist()], first + 1


def ours(folder, layout, simulations, path):
    """Seconds, peak megabytes, bytes written and bytes foreseen."""
    source = source_of(folder, layout)
    next(pieces(source, 2))  # loads the kernels
    start, writer = time.perf_counter(), ScenarioWriter(source.layout, source.economy)
    with path.open("wb") as file:
        size = file.write(writer.header())
        size += sum(file.write(writer.lines(*piece)) for piece in pieces(source, simulations))
    seconds = time.perf_counter() - start
    return seconds, peak_mb(psutil.Process()), size, writer.size(simulations, len(f"abcdef-1-{simulations // 2}"))


def frame_of(source, table, ids):
    import pandas as pd  # here, so that it adds nothing to the memory of the process that is measured

    variables, headings = source.layout.written(FUNDS), source.layout.headings(source.economy)
    values = np.stack([variable.values(table) for variable in variables]).round(9)
    if source.layout.is_long:
        labels, values = table.times.astype(int), values.transpose(2, 1, 0)
    else:
        labels, values = [variable.name[0] for variable in variables], values.transpose(2, 0, 1)
    frame = pd.DataFrame(values.reshape(-1, values.shape[2]), columns=headings[2:])
    frame.insert(0, headings[0], np.repeat(ids, len(labels)))
    frame.insert(1, headings[1], np.tile(labels, len(ids)))
    return frame


def theirs(folder, layout, simulations, path):
    """Seconds in `to_csv`."""
    source = source_of(folder, layout)

    def seconds(count, float_format):
        total = 0.0
        with path.open("w", newline="") as file:
            for table, ids, first in pieces(source, count):
                frame, start = frame_of(source, table, ids), time.perf_counter()
                frame.to_csv(file, header=first == 1, index=False, float_format=float_format)
                total += time.perf_counter() - start
        return total

    return seconds(simulations, min([None, "%.10g"], key=lambda form: seconds(source.piece, form)))


def in_a_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=100_000)
    parser.add_argument("--times", type=int, default=10, help="as many, in the test of memory; 0 leaves it out")
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        path, count, peaks = Path(folder, "scenarios.csv"), options.simulations, {}
        for layout in ("long", "wide"):
            seconds, peaks[layout], size, foreseen = in_a_new_process(ours, folder, layout, count, path)
            of_pandas = in_a_new_process(theirs, folder, layout, count, path)
            print(f"{layout}: {count:,} simulations, {size / 1e6:,.1f} MB ({foreseen / 1e6:,.1f} foreseen)")
            print(f"{layout}: {seconds:.1f} s, and pandas {of_pandas:.1f} s for {path.stat().st_size / 1e6:,.1f} MB")
            report(f"{layout}: speed, as a ratio to pandas", of_pandas / seconds, 1)
            report(f"{layout}: peak memory, MB", peaks[layout], 500, at_most=True)
        if options.times:
            _, peak, _, _ = in_a_new_process(ours, folder, "long", options.times * count, Path(os.devnull))
            report(
                f"long: memory for {options.times} times as many, as a ratio", peak / peaks["long"], 1.05, at_most=True
            )


if __name__ == "__main__":
    main()
