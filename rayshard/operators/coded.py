"""A SciPy LinearOperator whose shards stay on a cluster's workers."""

import math
from itertools import count
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rayshard.coding.arrays import as_real, check_finite, working_dtype
from rayshard.coding.operation import Operation
from rayshard.coding.products.summaries import Statistic, Summary
from rayshard.errors import InputError
from rayshard.model.rounds import MasterRecord
from rayshard.operators.forms import Derived, Form, Operator
from rayshard.operators.standardized import Standardized
from rayshard.runtime.driver.resident.sharded import RowWeights, ShardedMatrix


class CodedOperator(Operator):
    """The matrix given to `Cluster.operator`. Threads may share it; its products run in turn.

    `op.H @ op`, and `op.T @ op` for a real matrix, takes one trip to the workers for each product.
    """

    def __init__(self, shards: ShardedMatrix, cluster: object) -> None:
        super().__init__(shards.dtype, shards.shape)
        self._shards = shards
        # A cluster that nothing refers to stops its workers.
        self._cluster = cluster
        self._summaries: dict[Statistic, Summary] = {}
        self._weightings = count(1)

    @property
    def last_round(self) -> MasterRecord | None:
        """The latest product's record: its delay, and who answered when."""
        return self._shards.last_round

    @property
    def master_pid(self) -> int | None:
        """The master's process id on its machine. It changes when the master is restarted."""
        return self._shards.master.pid

    @property
    def tolerance(self) -> int:
        """How many workers, or machines if they are on several, may now be silent at no cost."""
        return self._shards.tolerance()

    @property
    def stored_bytes(self) -> int:
        """The size of all its shards, the adjoint's too."""
        return self._shards.stored_bytes()

    def mean(self, axis: int | None = None) -> np.ndarray:
        """The mean of each column (`axis=0`), of each row (1), or of all entries.

        It and `std` share one pass over the rows, whose result is kept.

        Example:
            >>> op.mean(axis=0), op.std(axis=0)
        """
        means = self._moments(self._axis(axis))[0]
        return (means.mean() if axis is None else means).astype(self.dtype)

    def std(self, axis: int | None = None) -> np.ndarray:
        """The standard deviations along an axis, as NumPy's with `ddof=0`."""
        means, deviations = self._moments(self._axis(axis))
        if axis is None:
            spread = np.hypot(deviations, abs(means - means.mean()))
            deviations = np.hypot.reduce(spread) / math.sqrt(len(spread))
        return deviations.astype(np.finfo(self.dtype).dtype)

    def norm(self, axis: int | None = None) -> np.ndarray:
        """The Euclidean norm of each column (`axis=0`) or row (1), or else the Frobenius norm.

        Example:
            >>> preconditioner = scipy.sparse.diags_array(1 / op.norm(axis=0))
        """
        norms = self._summary(Statistic(self._axis(axis))).norms
        return (np.hypot.reduce(norms) if axis is None else norms).astype(
            np.finfo(self.dtype).dtype
        )

    def diagonal(self) -> np.ndarray:
        """The main diagonal."""
        return self._summary(Statistic(None)).centres[: min(self.shape)].astype(self.dtype)

    def gram(self, weights: ArrayLike | None = None) -> Operator:
        """Aᴴ diag(weights) A as a LinearOperator, whose products take one trip to the workers.

        The weights are real, one for each row. They are copied, and travel only once.

        Example:
            >>> hessian = op.gram(p * (1 - p))
            >>> step, _ = scipy.sparse.linalg.cg(hessian, gradient)
        """
        if weights is None:
            return Derived(self, Form(Operation.GRAM), self.dtype)
        values = np.asarray(weights)
        if (
            values.shape != self.shape[:1]
            or values.dtype.kind not in "biuf"
            or np.ma.is_masked(weights)
        ):
            raise InputError(
                f"weights must be {self.shape[0]} real numbers, one for each row, got "
                f"{'masked ' * np.ma.is_masked(weights)}{values.dtype} of shape {values.shape}."
            )
        check_finite(values := values.astype(np.float64), "weights")
        largest = float(abs(values).max()) or 1.0
        return _WeightedGram(self, RowWeights(next(self._weightings), values / largest), largest)

    def standardized(self, axis: int = 0, center: bool = True, scale: bool = True) -> Standardized:
        """A with each column (`axis=0`) or row (1) less its mean and over its standard deviation.

        It is a LinearOperator on the same shards, so a sparse matrix stays sparse. A constant
        column or row is not scaled.

        Example:
            >>> Z = op.standardized()
            >>> correlations = Z.H @ Z / op.shape[0]
        """
        if axis is None:
            raise InputError("axis must be 0 to standardise columns or 1 for rows, got None.")
        means, deviations = self._moments(axis := self._axis(axis))
        return Standardized(self, axis, means if center else None, deviations, bool(scale))

    def close(self) -> None:
        """Stop the master and free the shards."""
        self._shards.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        layout, (rows, cols) = self._shards.layout, self.shape
        return (
            f"<{rows}x{cols} CodedOperator with dtype={self.dtype}, "
            f"{layout.redundancy.name}, {layout.policy}>"
        )

    def _axis(self, axis: int | None) -> int:
        """That axis as 0 or 1. For all entries, it is the one that leaves fewer figures."""
        if axis is None:
            return int(self.shape[0] < self.shape[1])
        if isinstance(axis, bool) or axis not in (0, 1, -1, -2):
            raise InputError(f"axis must be 0 for each column or 1 for each row, got {axis!r}.")
        return int(axis) % 2

    def _moments(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The means and standard deviations, in double precision."""
        means, norms = self._summary(Statistic(axis, centred=True))
        return means, norms / math.sqrt(self.shape[axis])

    def _summary(self, statistic: Statistic) -> Summary:
        if statistic not in self._summaries:
            self._summaries[statistic] = self._shards.summarize(statistic)
        return self._summaries[statistic]

    def _multiply(
        self, vectors: np.ndarray, operation: Operation, weights: RowWeights | None = None
    ) -> np.ndarray:
        dtype = self.dtype
        if vectors.dtype != dtype:
            dtype = np.result_type(dtype, working_dtype(vectors.dtype))
            vectors = np.ascontiguousarray(vectors, dtype)
        if not vectors.size:
            return np.empty((operation.shape(self.shape)[0], 0), dtype)
        width = self._shards.batch_width(operation, vectors.itemsize)
        split_complex = dtype.kind != self.dtype.kind
        if vectors.shape[1] <= width and not split_complex:
            return self._shards.multiply(vectors, operation, weights)
        # Here, since the parts would name the wrong column.
        check_finite(vectors[:, 0] if vectors.shape[1] == 1 else vectors, "The vector")
        result = np.empty((operation.shape(self.shape)[0], vectors.shape[1]), dtype)
        # A real matrix takes real and imaginary parts as separate columns.
        given, out = (as_real(vectors), as_real(result)) if split_complex else (vectors, result)
        trips = -(-vectors.shape[1] // width)
        width = -(-vectors.shape[1] // trips) * (given.shape[1] // vectors.shape[1])
        for start in range(0, given.shape[1], width):
            part = slice(start, start + width)
            out[:, part] = self._shards.multiply(given[:, part], operation, weights)
        return result


class _WeightedGram(Operator):
    """Aᴴ W A, which is its own adjoint. W is the diagonal of `weights` times their `scale`."""

    def __init__(self, matrix: CodedOperator, weights: RowWeights, scale: float) -> None:
        super().__init__(matrix.dtype, (matrix.shape[1],) * 2)
        self._matrix, self._weights, self._scale = matrix, weights, scale

    def _multiply(self, vectors: np.ndarray, operation: Operation) -> np.ndarray:
        for _ in range(operation.passes):
            vectors = self._matrix._multiply(vectors, Operation.GRAM, self._weights)
            vectors *= np.float64(self._scale)
        return vectors
