"""What the user has settled about a table, so that it need not be guessed."""

import warnings
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class TableOptions:
    """The user's options for reading a table. Any that is None is judged from the table itself."""

    # The lines are row, column and perhaps value, counted from this number.
    triplets: int | None = None
    # The vector's length, to which a sparse matrix that states no width is widened.
    cols: int | None = None
    # Whether the first row names the columns, and whether the first column labels the rows.
    header: bool | None = None
    index: bool | None = None
    # What starts the flags for those two, as in --vector-header. A scenario or a program has none.
    flag_prefix: str | None = None
    # How to have every column taken as data, where there are no flags.
    as_it_is: str = "save the numbers as a .npy file"

    def advice(self, part: Literal["header", "index"], meaning: str = "") -> str:
        """How to settle what the first row or column is."""
        meaning = meaning or ("names the columns" if part == "header" else "labels the rows")
        if self.flag_prefix is None:
            keep = "put a line of names above it" if part == "header" else self.as_it_is
            return f"Delete it if it {meaning}, or {keep} if it is data."
        flag = self.flag_prefix + part
        return f"Give --{flag} if it {meaning}, or --no-{flag} if it is data."

    def widened(self, own: int, source: str, base: int) -> int:
        """The width of a sparse matrix whose entries end in column `own`, counted from 1."""
        if (self.cols or 0) > own:
            warnings.warn(
                f"{source}: its last column is number {own - 1 + base:,}, counting from {base}, so "
                f"it is widened from {own:,} to the vector's {self.cols:,} columns. Check the "
                f"vector{', and give --triplets 0 if the columns count from 0' * base}. If both "
                "are right, add an entry of 0 in the last column.",
                stacklevel=2,
            )
        return max(own, self.cols or 0)
