"""What the user has settled about a table of text, so that it need not be guessed."""

from dataclasses import dataclass
from typing import Literal

_MEANINGS = {
    "header": "names the columns",
    "index": "labels the rows",
}
_EDITS = {
    "header": "Delete it if it names the columns, or put a line of names above it if it is data.",
    "index": "Delete it if it labels the rows, or save the numbers as a .npy file.",
}


@dataclass(frozen=True)
class TableOptions:
    """With `triplets`, lines are row, column and perhaps value, counted from that number.

    `cols` is then the matrix's width, where the vector tells it. `header` says whether the first
    row names the columns, and `index` whether the first column labels the rows.

    `flag_prefix` starts the names of the flags that set those two, as in --vector-header. It is
    None where there are no flags, as in a scenario, and messages then advise editing the file.
    """

    triplets: int | None = None
    cols: int | None = None
    header: bool | None = None
    index: bool | None = None
    flag_prefix: str | None = None

    def advice(self, part: Literal["header", "index"]) -> str:
        """How to settle what the first row or column is."""
        if self.flag_prefix is None:
            return _EDITS[part]
        flag = self.flag_prefix + part
        return f"Give --{flag} if it {_MEANINGS[part]}, or --no-{flag} if it is data."
