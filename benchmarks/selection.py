"""Seconds on one core to select 150 terms, against a plain NumPy forward selection.

Run as `python benchmarks/selection.py`, for synthetic data of 32,768 scenarios by 13 drivers, or add
`--inputs FILE --results FILE`.
"""

import argparse
import runpy
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from scrflow.storage.readers.samples import SampleFiles, read_fitting
from scrflow.tasks.arrays import Floats
from scrflow.tasks.proxy.adaptive import Selection, select_terms

TERMS, DEGREE = 150, 4


def synthetic() -> tuple[Floats, Floats]:
    """Own funds that are linear in the drivers, less two options and noise."""
    generator = np.random.default_rng(1)
    x = generator.uniform(-1, 1, (13, 2**15))
    linear, first, second = generator.normal(size=(3, 13)) * 0.85 ** np.arange(13) @ x
    return x, 0.2 * linear - np.logaddexp(0, 2 * first) - np.logaddexp(0, 2 * second) + generator.normal(0, 0.1, 2**15)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inputs")
    parser.add_argument("--results")
    arguments = parser.parse_args()
    x, y = synthetic()
    if arguments.inputs:
        sample = read_fitting(SampleFiles.model_validate(vars(arguments)), lambda name: Path(name).read_bytes())
        x, y = sample.inputs, np.asarray(sample.values)
    state = {f"x{i}": row for i, row in enumerate(x)}
    tests = Path(__file__).parent.parent / "tests"
    plain = runpy.run_path(str(tests / "forward_selection_twin.py"))
    in_memory = runpy.run_path(str(tests / "in_memory.py"))["InMemory"]

    selection = Selection(max_terms=TERMS, max_degree=DEGREE, weighting="none")
    with threadpool_limits(1):
        start = time.perf_counter()
        selected = select_terms(in_memory.of(state, y), tuple(state), selection)
        middle = time.perf_counter()
        expected = plain["forward_selection"](x, y, TERMS, DEGREE)
        ours, theirs = middle - start, time.perf_counter() - middle
    terms = list(map(tuple, selected.basis.degrees.tolist()))
    print(f"reductions: {ours:.2f} s for {len(terms)} terms, in {selected.passes} passes")
    print(f"NumPy:      {theirs:.2f} s for {'the same' if terms == expected else 'other'} terms")
    print(f"ratio:      {theirs / ours:.1f} (target 1)")


if __name__ == "__main__":
    main()
