"""Forward selection in plain NumPy, with all the data at hand and every candidate kept orthogonal to the chosen."""

import numpy as np
from scipy.linalg.blas import dger


def forward_selection(x, y, max_terms, max_degree, penalty=2.0, weights=None):
    """x (driver, n) -> the exponents of the chosen monomials, in order."""
    x = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    chosen, directions, residual = [], np.empty((max_terms, len(y))), y * root
    terms, columns = [(0,) * len(x)], np.empty((max_terms * len(x), len(y)))
    columns[0] = root
    while terms and len(chosen) < max_terms:
        live = columns[: len(terms)]
        gains = (live @ residual) ** 2 / np.einsum("ij,ij->i", live, live)
        best = int(gains.argmax())
        if chosen and -len(y) * np.log1p(-gains[best] / (residual @ residual)) <= penalty:
            break
        term, direction = terms[best], live[best] / np.linalg.norm(live[best])
        directions[len(chosen)] = direction
        chosen.append(term)
        terms[best], live[best] = terms[-1], live[-1]
        terms.pop()
        residual = residual - (direction @ residual) * direction
        dger(-1.0, direction, live @ direction, a=live.T, overwrite_a=True)
        for step in np.eye(len(x), dtype=int):
            child = term + step
            parents = (tuple(child - other) for other in np.eye(len(x), dtype=int)[child > 0])
            if child.sum() <= max_degree and all(parent in chosen for parent in parents):
                column = root.copy()
                for i in np.repeat(np.arange(len(x)), child):
                    column *= x[i]
                done = directions[: len(chosen)]
                columns[len(terms)] = column - (done @ column) @ done
                terms.append(tuple(child.tolist()))
    return chosen
