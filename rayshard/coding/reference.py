"""The error of a result: max_i |y_i − (A x)_i| / (‖A_i‖ ‖x‖)."""

import numpy as np

from rayshard.coding.code import as_real
from rayshard.coding.scaling import normalise


class Reference:
    """NumPy's product A x in double precision, kept to judge many results."""

    def __init__(self, matrix: np.ndarray, vector: np.ndarray) -> None:
        dtype = np.result_type(matrix.dtype, vector.dtype, np.float64)
        scaled = np.array(vector, dtype=dtype, ndmin=2)
        shift = normalise(scaled)[0]
        step = max(1, 2**20 // matrix.shape[1])
        exponents, products, norms = [], [], []
        for start in range(0, len(matrix), step):
            rows = np.array(matrix[start : start + step], dtype=dtype, order="C")
            exponents.append(normalise(rows)[0])
            products.append(rows @ scaled[0])
            norms.append(np.linalg.norm(rows, axis=1))
        self._exponents = np.concatenate(exponents) + shift
        self._product = np.concatenate(products)
        self._norms = np.concatenate(norms) * np.linalg.norm(scaled)

    def error(self, result: np.ndarray) -> float:
        scaled = result.astype(self._product.dtype)[:, np.newaxis]
        np.ldexp(as_real(scaled), -self._exponents[:, np.newaxis], out=as_real(scaled))
        gaps = np.abs(scaled[:, 0] - self._product)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(gaps == 0, 0, gaps / self._norms).max())
