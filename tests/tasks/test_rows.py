import numpy as np

from scrflow.tasks.outside.rows import Rows


def test_the_rows_of_one_dear_scenario_are_shared_out_in_twos():
    inputs = np.concatenate([np.arange(1.0, 101).repeat(2), np.zeros(64), [101.0]])[:, None]
    rows = Rows(inputs, np.where(inputs[:, 0] == 0, 500, 2), np.arange(1, len(inputs) + 1))
    parts = rows.mixed().dealt(16)
    costs = [part.paths.sum() for part in parts]
    assert len(parts) == 16 and max(costs) < 1.1 * min(costs)
    assert sorted(Rows.joined(parts).seeds) == list(rows.seeds)
    for part in parts:
        scenarios, counts = np.unique(part.inputs, return_counts=True)
        assert (counts[scenarios < 101] % 2 == 0).all()
