import numpy as np
import pytest


@pytest.fixture(scope="session")
def error():
    """The documented error of a result, in extended precision."""

    def measure(matrix, vector, result):
        dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        wide = dense.astype(np.clongdouble), vector.astype(np.clongdouble)
        norms = np.sqrt((abs(wide[0]) ** 2).sum(axis=1) * (abs(wide[1]) ** 2).sum())
        gaps = abs(result.ravel() - wide[0] @ wide[1])
        assert not gaps[norms == 0].any()
        return float((gaps[norms > 0] / norms[norms > 0]).max(initial=0))

    return measure
