"""What the user has settled about a table of text, so that it need not be guessed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableOptions:
    """With `triplets`, lines are row, column and perhaps value, counted from that number.

    `cols` is then the matrix's width, where the vector tells it.
    """

    triplets: int | None = None
    cols: int | None = None
