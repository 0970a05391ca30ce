"""What may be asked of a matrix."""

from enum import IntEnum
from typing import TypeVar

T = TypeVar("T")


class Operation(IntEnum):
    """A product with a matrix A: A x, Aᴴ y or Aᴴ A x."""

    FORWARD = 0
    ADJOINT = 1
    GRAM = 2

    def shape(self, matrix: tuple[int, int]) -> tuple[int, int]:
        """The lengths of the result and of the vector, for a matrix of that shape."""
        return self.sides(*matrix)[::-1]

    @property
    def sums(self) -> bool:
        """Whether the results of stretches of rows add up, and do not lie one under another."""
        return self is not Operation.FORWARD

    @property
    def passes(self) -> int:
        """How often each entry is multiplied."""
        return 2 if self is Operation.GRAM else 1

    def sides(self, rows: T, columns: T) -> tuple[T, T]:
        """Which of a block's `rows` and `columns` it reads of the vector, and which it writes."""
        return ((columns, rows), (rows, columns), (columns, columns))[self]
