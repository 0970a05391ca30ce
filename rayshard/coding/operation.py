"""What may be asked of a matrix."""

from enum import IntEnum


class Operation(IntEnum):
    """A product with a matrix A: A x, Aᴴ y or Aᴴ A x."""

    FORWARD = 0
    ADJOINT = 1
    GRAM = 2

    def shape(self, matrix: tuple[int, int]) -> tuple[int, int]:
        """The lengths of the result and of the vector, for a matrix of that shape."""
        rows, cols = matrix
        return ((rows, cols), (cols, rows), (cols, cols))[self]
