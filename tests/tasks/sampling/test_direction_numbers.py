import hashlib

from scrflow.tasks.sampling import sobol


def test_the_table_is_the_one_that_stores_rest_on():
    """In every coordinate. The digest is of the table that the releases made from SciPy's numbers."""
    digest = hashlib.sha256(sobol.table(sobol.DIMENSIONS).astype("<u4").tobytes()).hexdigest()
    assert digest == "e535cec9e15ad4e9e65267d848be445fa00ba916503609f8d407d0e098bd3b1e"
