"""A matrix with its columns or rows centred and scaled, on the shards of the matrix itself."""

from typing import TYPE_CHECKING

import numpy as np

from rayshard.coding.arrays import error_bound
from rayshard.coding.operation import Operation
from rayshard.operators.forms import Operator

if TYPE_CHECKING:
    from rayshard.operators.coded import CodedOperator


class Standardized(Operator):
    """A standardised matrix Z, which is never formed.

    With P the projection that takes a vector's mean away, and D the diagonal of `factors`, Z is
    P A D by columns and D A P by rows. So every product is one of A, between two cheap steps.
    """

    def __init__(
        self,
        matrix: "CodedOperator",
        axis: int,
        means: np.ndarray | None,
        deviations: np.ndarray,
        scale: bool,
    ) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._matrix, self._axis, self._means = matrix, axis, means
        varies = deviations > 0
        factors = 1 / np.where(varies & scale, deviations, 1)
        # Centred, a constant line is exactly zero, and its rounding is best left out.
        self.factors = factors if means is None else factors * varies
        self._gram: Operator | None = None
        if axis == 1:
            # Weights count as fractions of the largest, and the least must not underflow.
            largest = float(np.finfo(self.dtype).max) ** (1 / 8)
            used = factors[varies]
            if np.all((used < largest) & (used > 1 / largest)):
                self._gram = matrix.gram(self.factors**2)
        elif means is None or _keeps_digits(means[varies] / deviations[varies], self.dtype):
            self._gram = matrix.gram()

    def _multiply(self, vectors: np.ndarray, operation: Operation) -> np.ndarray:
        dtype = np.result_type(self.dtype, vectors.dtype if vectors.dtype.kind in "fc" else float)
        return self._product(vectors, operation).astype(dtype, copy=False)

    def _product(self, vectors: np.ndarray, operation: Operation) -> np.ndarray:
        first, last = (self._scaled, self._centred)[:: -1 if self._axis else 1]
        if operation is Operation.FORWARD:
            return last(self._matrix._multiply(first(vectors), operation), reuse=True)
        if operation is Operation.ADJOINT:
            return first(self._matrix._multiply(last(vectors), operation), reuse=True)
        if self._gram is None:
            return self._product(self._product(vectors, Operation.FORWARD), Operation.ADJOINT)
        vectors = first(vectors)
        result = self._gram._columns(vectors)
        if self._axis == 0 and self._means is not None:
            result = result - self.shape[0] * np.outer(self._means.conj(), self._means @ vectors)
        return first(result)

    def _scaled(self, vectors: np.ndarray, reuse: bool = False) -> np.ndarray:
        return np.multiply(vectors, self.factors[:, np.newaxis], vectors if reuse else None)

    def _centred(self, vectors: np.ndarray, reuse: bool = False) -> np.ndarray:
        if self._means is None:
            return vectors
        sums = np.einsum("ij->j", vectors, dtype=np.promote_types(vectors.dtype, float))
        return np.subtract(vectors, sums / len(vectors), vectors if reuse else None)


def _keeps_digits(offsets: np.ndarray, dtype: np.dtype) -> bool:
    """Whether Aᴴ A less the means' part keeps the error bound, with means of so many deviations.

    The subtraction magnifies rounding by their square, where two trips magnify it only by them.
    """
    return bool(np.abs(offsets).max(initial=0) <= np.sqrt(error_bound(dtype) / np.finfo(dtype).eps))
