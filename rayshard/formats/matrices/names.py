"""FILE:NAME, and the choice among the arrays of a file that holds several."""

import math
import os
import warnings
from collections.abc import Container, Mapping
from dataclasses import dataclass
from pathlib import Path

from rayshard.errors import InputError
from rayshard.formats.tables.table import listed


def split_name(path: str | Path) -> tuple[Path, str | None]:
    """The file, and the name of an array in it. A file whose own name has a colon wins."""
    text = file = os.fspath(path)
    while not os.path.exists(file):
        file, colon, _ = file.rpartition(":")
        if not colon or not file or file.endswith(os.sep):
            return Path(text), None
    return Path(file), text[len(file) + 1 :] or None


@dataclass(frozen=True)
class Wanted:
    """A request for a matrix or a vector in `file`, perhaps by `name`."""

    file: str
    name: str | None = None
    vector: bool = False

    def __str__(self) -> str:
        return f"{self.file}:{self.name}" if self.name else self.file

    @property
    def kind(self) -> str:
        return "vector" if self.vector else "matrix"

    def choose(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        usual: str | None = None,
        helpers: Container[str] = (),
    ) -> str:
        """The array that was named, the format's `usual` matrix, or the only one that fits.

        `helpers` describe other arrays, as coordinates do, and are taken only by name or if alone.
        """
        if not shapes:
            raise InputError(
                f"{self.file} holds no array of numbers. Check that it is the right file."
            )
        if self.name in shapes:
            return str(self.name)
        found = listed(f"{name} {shape}" for name, shape in shapes.items())
        if self.name:
            raise InputError(f"{self.file} has no array {self.name!r}. It holds {found}.")
        if usual in shapes and not self.vector:
            return str(usual)
        own = {name: shape for name, shape in shapes.items() if name not in helpers} or shapes
        # MATLAB gives a vector, and even a number, two dimensions.
        dimensions = 1 if self.vector else 2
        exact = [name for name, shape in own.items() if len(shape) == dimensions]
        long = [name for name, shape in own.items() if sum(n > 1 for n in shape) == dimensions]
        for names in (list(shapes), exact, long):
            if len(names) == 1:
                self._question(names[0], own)
                return names[0]
        if not (long or exact):
            last = {name.rpartition("/")[2].lower().removesuffix("s") for name in shapes}
            if not self.vector and ("indptr" in last or {"row", "col"} <= last or {*"ij"} <= last):
                raise InputError(
                    f"{self.file} seems to hold the parts of a sparse matrix: {found}. Make a "
                    "SciPy sparse array of them, and save that with scipy.sparse.save_npz."
                )
            aside = " Those that only describe another are taken by name." * (own != shapes)
            raise InputError(
                f"{self.file} holds no {self.kind}, only {found}.{aside} "
                "Check that it is the right file."
            )
        example = (long or exact)[0]
        raise InputError(
            f"{self.file} holds several arrays: {found}. "
            f"Name the {self.kind}, as in {self.file}:{example}"
        )

    def _question(self, chosen: str, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """A matrix beside a larger array may be only its labels or its bounds."""
        largest = max(shapes, key=lambda name: math.prod(shapes[name]))
        if not self.vector and math.prod(shapes[largest]) > math.prod(shapes[chosen]):
            warnings.warn(
                f"{self.file}: {chosen} {shapes[chosen]} is taken for the matrix, on a guess, "
                f"although {largest} {shapes[largest]} is larger. "
                f"To settle it, name it, as in {self.file}:{chosen}",
                stacklevel=2,
            )

    def refuse_name(self) -> None:
        """For the formats that hold one array, which has no name."""
        if self.name:
            raise InputError(
                f"{self.file} holds one array, without a name. Leave out :{self.name}."
            )
