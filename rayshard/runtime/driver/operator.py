"""A SciPy LinearOperator whose shards stay on a cluster's workers."""

from typing import Any, NoReturn, Self

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from rayshard.coding.arrays import as_real, check_finite, working_dtype
from rayshard.coding.operation import Operation
from rayshard.errors import InputError
from rayshard.model.rounds import MasterRecord
from rayshard.runtime.driver.resident.sharded import ShardedMatrix

# Wider batches are split, so that no message or result buffer grows past about this size.
_BATCH_BYTES = 32 << 20


class BoundToProcess:
    """Its sockets and actors cannot be copied."""

    def __reduce_ex__(self, _: object) -> NoReturn:
        raise NotCopyableError(
            "A Cluster or its operator cannot be pickled, deep-copied or sent to another process. "
            "Use threads, which can share them; with joblib, pass prefer='threads'."
        )

    def __copy__(self) -> Self:
        return self


class NotCopyableError(InputError, TypeError):
    """A TypeError is what pickle raises for other such objects."""


class _CheckedOperator(BoundToProcess, LinearOperator):
    """SciPy would drop a vector's mask, and name no sizes when it does not fit."""

    def __matmul__(self, x: Any) -> Any:
        return self.matvec(x) if type(x) is np.ndarray and x.ndim == 1 else super().__matmul__(x)

    def dot(self, x: Any) -> Any:
        return super().dot(self._checked(x, self.shape[1]))

    def matvec(self, x: Any) -> Any:
        if type(x) is np.ndarray and x.shape == self.shape[1:]:
            # What solvers ask for, and it needs none of SciPy's checks.
            return self._matmat(x[:, np.newaxis]).ravel()
        return super().matvec(self._checked(x, self.shape[1]))

    def matmat(self, X: Any) -> Any:
        return super().matmat(self._checked(X, self.shape[1]))

    def rmatvec(self, x: Any) -> Any:
        return super().rmatvec(self._checked(x, self.shape[0]))

    def rmatmat(self, X: Any) -> Any:
        return super().rmatmat(self._checked(X, self.shape[0]))

    def __rmul__(self, x: Any) -> Any:
        return super().__rmul__(self._checked(x, self.shape[0], axis=-1))

    def _adjoint(self) -> LinearOperator:
        return _Flipped(self, conjugate=False)

    def _transpose(self) -> LinearOperator:
        return _Flipped(self, conjugate=True)

    def _matvec(self, vector: np.ndarray) -> np.ndarray:
        return self._matmat(np.reshape(vector, (-1, 1)))

    def _rmatvec(self, vector: np.ndarray) -> np.ndarray:
        return self._rmatmat(np.reshape(vector, (-1, 1)))

    def _checked(self, x: Any, length: int, axis: int = 0) -> Any:
        if type(x) is not np.ndarray:
            if isinstance(x, LinearOperator) or np.isscalar(x):
                return x
            if np.ma.is_masked(x):
                raise InputError(
                    "The vector has masked entries. Give them values, as with x.filled(0)."
                )
            x = x.toarray() if issparse(x) else x
        shape = x.shape if type(x) is np.ndarray else np.shape(x)
        if len(shape) in (1, 2) and shape[axis] != length:
            raise InputError(
                f"dimension mismatch: the operator is {self.shape[0]} × {self.shape[1]}, so the "
                f"vector needs {length} entries, but it has {shape[axis]} (shape {shape})."
            )
        return x


class _Flipped(_CheckedOperator):
    """The adjoint of `original` or, if that is then `conjugate`d, its transpose."""

    def __init__(self, original: _CheckedOperator, conjugate: bool) -> None:
        super().__init__(original.dtype, original.shape[::-1])
        self.A = original
        self.args = (original,)
        self._flip = np.conj if conjugate and original.dtype.kind == "c" else np.asarray

    def _matmat(self, vectors: np.ndarray) -> np.ndarray:
        return self._flip(self.A._rmatmat(self._flip(vectors)))

    def _rmatmat(self, vectors: np.ndarray) -> np.ndarray:
        return self._flip(self.A._matmat(self._flip(vectors)))


class CodedOperator(_CheckedOperator):
    """The matrix given to `Cluster.operator`. Threads may share it; its products run in turn."""

    def __init__(
        self, shards: ShardedMatrix, shape: tuple[int, int], dtype: np.dtype, cluster: object
    ) -> None:
        super().__init__(dtype, shape)
        self._shards = shards
        # A cluster that nothing refers to stops its workers.
        self._cluster = cluster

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

    def _matmat(self, vectors: np.ndarray) -> np.ndarray:
        return self._multiply(np.asarray(vectors), Operation.FORWARD)

    def _rmatmat(self, vectors: np.ndarray) -> np.ndarray:
        return self._multiply(np.asarray(vectors), Operation.ADJOINT)

    def _multiply(self, vectors: np.ndarray, operation: Operation) -> np.ndarray:
        dtype = self.dtype
        if vectors.dtype != dtype:
            dtype = np.result_type(dtype, working_dtype(vectors.dtype))
            vectors = np.ascontiguousarray(vectors, dtype)
        if not vectors.size:
            return np.empty((operation.shape(self.shape)[0], 0), dtype)
        width = max(1, _BATCH_BYTES // (max(self.shape) * vectors.itemsize))
        split_complex = dtype.kind != self.dtype.kind
        if vectors.shape[1] <= width and not split_complex:
            return self._shards.multiply(vectors, operation)
        # Here, since the parts would name the wrong column.
        check_finite(vectors[:, 0] if vectors.shape[1] == 1 else vectors, "The vector")
        result = np.empty((operation.shape(self.shape)[0], vectors.shape[1]), dtype)
        # A real matrix takes real and imaginary parts as separate columns.
        given, out = (as_real(vectors), as_real(result)) if split_complex else (vectors, result)
        width *= given.shape[1] // vectors.shape[1]
        for start in range(0, given.shape[1], width):
            part = slice(start, start + width)
            out[:, part] = self._shards.multiply(given[:, part], operation)
        return result
