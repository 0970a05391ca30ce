"""Parquet, as one file or a folder of parts: columns of numbers, or one column of lists."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rayshard.coding.row_source import RowSource
from rayshard.errors import InputError
from rayshard.formats.matrices.failures import check_two_dimensions, intact, optional
from rayshard.formats.matrices.lazy.stamps import Stamp
from rayshard.formats.matrices.names import Wanted, listed
from rayshard.formats.matrices.size_limit import check_dense_size
from rayshard.formats.tables.names import names_an_id
from rayshard.formats.tables.options import TableOptions

_BATCH_ENTRIES = 2**20


def is_parquet(start: bytes) -> bool:
    """A table of text may start with a column named PAR1, but no control character follows."""
    return start.startswith(b"PAR1") and start[4:5] < b" " and not start[4:5].isspace()


def parquet_parts(folder: Path) -> list[Path]:
    """In the order of their numbers, so that part.2 comes before part.10."""
    parts = [
        path
        for path in folder.iterdir()
        if path.suffix in (".parquet", ".parq", ".pq") and not path.name.startswith((".", "_"))
    ]
    return sorted(parts, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), path.name))


class ParquetRows(RowSource):
    def __init__(self, path: Path, wanted: Wanted, options: TableOptions) -> None:
        self.label = str(wanted)
        self.stamp = Stamp.of(path)
        self.parts = parquet_parts(self.stamp.path) if path.is_dir() else [self.stamp.path]
        self.part_rows, schemas = [], []
        for part in self.parts:
            with self._open(part) as file:
                self.part_rows.append(sum(_group_rows(file)))
                self.chunk_rows = max([self.chunk_rows, *_group_rows(file)])
                schemas.append(file.schema_arrow)
                if self.part_rows[-1] != file.metadata.num_rows:
                    raise ValueError("its counts of rows disagree")
            if not schemas[-1].equals(schemas[0]):
                raise InputError(
                    f"{part} has other columns or types than {self.parts[0].name}. "
                    "Keep only one table's parts in the folder."
                )
        rows = sum(self.part_rows)
        if not rows:
            raise InputError(f"{wanted.file} is empty: it has no rows. It needs some numbers.")
        with self._open(self.parts[np.flatnonzero(self.part_rows)[0]]) as file:
            self.widths = _choose_columns(file, rows, wanted, options)
            dtype = np.result_type(
                *(_entry_type(schemas[0].field(name).type) for name in self.widths)
            )
        shape = rows, sum(self.widths.values())
        check_two_dimensions(shape, self.label)
        check_dense_size(shape[1:], dtype, self.label)
        super().__init__(self._read, shape, dtype)

    def readable_here(self) -> bool:
        return self.stamp.holds()

    @contextmanager
    def _open(self, part: Path) -> Iterator[Any]:
        parquet = optional("pyarrow.parquet", "parquet", self.label)
        # Without a buffer size, the reader holds a whole row group.
        settings = {"buffer_size": 2**16, "pre_buffer": False, "page_checksum_verification": True}
        with intact(self.label), parquet.ParquetFile(part, **settings) as file:
            yield file

    def _read(self, start: int, stop: int) -> np.ndarray:
        block = np.empty((stop - start, self.shape[1]), self.dtype)
        filled = 0
        try:
            for batch in self._batches(start, stop):
                left = 0
                for name, width in self.widths.items():
                    values = self._values(batch.column(name), name, start + filled)
                    block[filled : filled + len(batch), left : left + width] = values
                    left += width
                filled += len(batch)
        except OSError as error:
            raise InputError(f"{self.label} can no longer be read: {error}") from error
        if filled != len(block):
            raise InputError(f"{self.label} has fewer rows than it promises. Save it again.")
        return block

    def _batches(self, start: int, stop: int) -> Iterator[Any]:
        """Arrow's record batches that make up exactly these rows."""
        size = max(1, _BATCH_ENTRIES // self.shape[1])
        tops = np.cumsum([0, *self.part_rows]).tolist()
        for part, top, bottom in zip(self.parts, tops, tops[1:], strict=False):
            if bottom <= start or top >= stop:
                continue
            with self._open(part) as file:
                edges = top + np.cumsum([0, *_group_rows(file)])
                if edges[-1] != bottom:
                    raise InputError(f"{part} has changed its shape since it was opened.")
                for group in np.flatnonzero((edges[1:] > start) & (edges[:-1] < stop)).tolist():
                    row, end = int(edges[group]), min(stop, int(edges[group + 1]))
                    for batch in file.iter_batches(
                        size, [group], list(self.widths), use_threads=False
                    ):
                        if row + len(batch) > start:
                            yield batch[max(start - row, 0) : end - row]
                        if (row := row + len(batch)) >= end:
                            break

    def _values(self, column: Any, name: str, top: int) -> np.ndarray:
        def refuse(wrong: np.ndarray, problem: str) -> InputError:
            return InputError(
                f"{self.label}, row {top + int(wrong.argmax()) + 1}, column {name!r}: {problem}"
            )

        def check_present(values: Any) -> None:
            if values.null_count:
                missing = values.is_null().to_numpy(zero_copy_only=False).reshape(rows, -1)
                raise refuse(missing.any(axis=1), "a value is missing. Fill it in or drop the row.")

        column = getattr(column, "storage", column)
        rows, width = len(column), self.widths[name]
        check_present(column)
        if _is_list(column.type):
            if (uneven := column.value_lengths().to_numpy() != width).any():
                raise refuse(uneven, f"every list must have {width} entries, as the first has.")
            column = column.flatten()
            check_present(column)
        return column.to_numpy(zero_copy_only=False).reshape(rows, width)


def _group_rows(file: Any) -> list[int]:
    return [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]


def _choose_columns(file: Any, rows: int, wanted: Wanted, options: TableOptions) -> dict[str, int]:
    """The columns that make the matrix, each with its number of entries in a row."""
    schema = file.schema_arrow
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"{wanted.file} has two columns of one name. Rename one of them.")
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    types = {field.name: field.type for field in schema if field.name not in index}
    first = next(iter(types), "")
    if options.index and not wanted.name:
        types.pop(first, None)
    shapes: dict[str, tuple[int, ...]] = {}
    for name, stored in types.items():
        if _entry_type(stored) is not None:
            shapes[name] = (rows, _first_length(file, name)) if _is_list(stored) else (rows,)

    if wanted.name and set(wanted.name.split(",")) <= shapes.keys():
        names = wanted.name.split(",")
    elif wanted.name or wanted.vector or max(map(len, shapes.values()), default=0) != 1:
        names = [wanted.choose(shapes)]
    else:
        names = list(shapes)
        if others := [name for name in types if name not in shapes]:
            warnings.warn(
                f"{wanted.file}: left out, as they hold no numbers: {listed(others)}. "
                f"Name the columns to use, as in {wanted.file}:{','.join(names[:2])}",
                stacklevel=2,
            )
        if options.index is None and first in shapes and names_an_id(first):
            warnings.warn(
                f"{wanted.file}: the first column, {first!r}, is read as data. "
                f"{options.advice('index')}",
                stacklevel=2,
            )
    return {name: shapes[name][1] if len(shapes[name]) == 2 else 1 for name in names}


def _first_length(file: Any, name: str) -> int:
    column = next(file.iter_batches(1, columns=[name], use_threads=False)).column(name)
    return len(getattr(column, "storage", column)[0].as_py() or ())


def _is_list(stored: Any) -> bool:
    from pyarrow import types

    stored = getattr(stored, "storage_type", stored)
    return any(
        test(stored) for test in (types.is_list, types.is_large_list, types.is_fixed_size_list)
    )


def _entry_type(stored: Any) -> Any:
    """The working type of a column of numbers, or of lists of them. Otherwise None."""
    from pyarrow import types

    if _is_list(stored):
        stored = getattr(stored, "storage_type", stored).value_type
    if types.is_floating(stored):
        return np.float64 if stored.bit_width == 64 else np.float32
    exact = types.is_integer(stored) or types.is_boolean(stored) or types.is_decimal(stored)
    return np.float64 if exact else None
