"""The columns of an Arrow table that make a matrix: those of numbers, or one of lists."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rayshard.coding.arrays import stored_dtype, working_dtype
from rayshard.errors import InputError
from rayshard.formats.matrices.lazy.rows import LazyRows
from rayshard.formats.matrices.names import Wanted
from rayshard.formats.tables.options import TableOptions
from rayshard.formats.tables.roles import question_columns
from rayshard.formats.tables.table import SAMPLE_ROWS, Table, listed

# What pandas and Dask call an index without a name. Other tools keep that, and drop the metadata.
_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_DOUBLE = np.dtype(np.float64)
_SPARK_VECTOR = ["type", "size", "indices", "values"]


@dataclass(frozen=True)
class Columns:
    """The columns of a table: their `names`, and the `widths` that they take in a matrix row.

    They are `plain` if Arrow can put them side by side itself.
    """

    label: str
    names: list[str]
    widths: list[int]
    dtype: np.dtype
    plain: bool

    def block(self, batch: Any, top: int) -> np.ndarray:
        """The rows of a record batch of these columns, the first of which is number `top`."""
        if self.plain and batch.schema.names == self.names:
            try:
                return np.asarray(batch.to_tensor(row_major=True)).astype(self.dtype, copy=False)
            except (TypeError, AttributeError):
                # A value is missing, which the other way names, or pyarrow is old.
                pass
        parts = [
            self._values(batch.column(name), name, width, top)
            for name, width in zip(self.names, self.widths, strict=True)
        ]
        if len(parts) == 1:
            return parts[0].astype(self.dtype, copy=False)
        return np.concatenate(parts, axis=1, dtype=self.dtype, casting="unsafe")

    def _values(self, column: Any, name: str, width: int, top: int) -> np.ndarray:
        def refuse(wrong: np.ndarray, problem: str) -> InputError:
            return InputError(
                f"{self.label}, row {top + int(wrong.argmax()) + 1}, column {name!r}: {problem}"
            )

        def check_present(values: Any) -> None:
            if values.null_count:
                missing = values.is_null().to_numpy(zero_copy_only=False).reshape(rows, -1)
                raise refuse(missing.any(axis=1), "a value is missing. Fill it in or drop the row.")

        column = getattr(column, "storage", column)
        rows = len(column)
        check_present(column)
        if _is_list(column.type):
            if (uneven := column.value_lengths().to_numpy() != width).any():
                raise refuse(uneven, f"every list must have {width} entries, as the first has.")
            column = column.flatten()
            check_present(column)
        return column.to_numpy(zero_copy_only=False).reshape(rows, width)


class TableRows(LazyRows):
    """The rows of a table in memory, as if it were read from its file."""

    portable = False

    def __init__(self, table: Any) -> None:
        wanted, rows = Wanted("The Arrow table"), table.num_rows
        self._columns = columns = choose_columns(
            table.schema, rows, table.column, wanted, TableOptions()
        )
        super().__init__(wanted.file, (rows, sum(columns.widths)), columns.dtype)
        self._table = table.select(columns.names)

    def read(self, start: int, stop: int) -> np.ndarray:
        blocks = []
        for batch in self._table[start:stop].to_batches():
            blocks.append(self._columns.block(batch, start))
            start += len(batch)
        return joined(blocks)


def joined(blocks: list[np.ndarray]) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def choose_columns(
    schema: Any, rows: int, head: Callable[[str], Any], wanted: Wanted, options: TableOptions
) -> Columns:
    """`head` gives the start of a column, to tell the length of its lists."""
    from pyarrow import types

    if not rows:
        raise InputError(f"{wanted.file} is empty: it has no rows. It needs some numbers.")
    if len(set(schema.names)) < len(schema.names):
        raise InputError(f"{wanted.file} has two columns of one name. Rename one of them.")
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    fields = {f.name: f for f in schema if f.name not in index and not _INDEX.fullmatch(f.name)}
    if options.index and not wanted.name:
        fields.pop(next(iter(fields), ""), None)
    if not wanted.name and not wanted.vector:
        _refuse_spark_vectors(fields, wanted)
    shapes: dict[str, tuple[int, ...]] = {}
    for name, field in fields.items():
        if _entry_type(field) is not None and _is_list(field.type):
            first = head(name)[0]
            shapes[name] = rows, len(getattr(first, "value", first) or ()) if first.is_valid else 1
        elif _entry_type(field) is not None:
            shapes[name] = (rows,)

    if wanted.name and set(wanted.name.split(",")) <= shapes.keys():
        names = wanted.name.split(",")
    elif wanted.name or wanted.vector or max(map(len, shapes.values()), default=0) != 1:
        names = [wanted.choose(shapes)]
        if not wanted.name and not wanted.vector and shapes[names[0]][1] < len(shapes):
            warnings.warn(
                f"{wanted.file}: the lists in {names[0]!r} are taken for the matrix, on a guess, "
                f"beside {listed(name for name in shapes if name not in names)}. "
                f"Name the columns to use, as in {wanted.file}:{names[0]}",
                stacklevel=2,
            )
    else:
        names = list(shapes)
        _question_numbers(names, fields, head, wanted, options)
    stored = {fields[name].type for name in names}
    # Arrow would join whole numbers of several types in one that may not hold them all.
    exact = len(stored) == 1 or any(map(types.is_float64, stored))
    return Columns(
        str(wanted),
        names,
        [shapes[name][1] if len(shapes[name]) == 2 else 1 for name in names],
        _common_type({_entry_type(fields[name]) for name in names}),
        exact
        and all(types.is_integer(t) or types.is_float32(t) or types.is_float64(t) for t in stored),
    )


def _common_type(kinds: set[np.dtype]) -> np.dtype:
    """Whole numbers stay narrow if all columns are. Beside any others they count as doubles."""
    narrow = stored_dtype(np.result_type(*kinds), _DOUBLE)
    return narrow if narrow != _DOUBLE else np.result_type(*map(working_dtype, kinds))


def _question_numbers(
    names: list[str],
    fields: dict[str, Any],
    head: Callable[[str], Any],
    wanted: Wanted,
    options: TableOptions,
) -> None:
    naming = f"the columns to use, as in {wanted.file}:{','.join(names[:2])}"
    if others := [name for name, field in fields.items() if _entry_type(field) is None]:
        warnings.warn(
            f"{wanted.file}: left out, as they hold no numbers: {listed(others)}. "
            f"Only plain numbers and flat lists of them are read. Name {naming}",
            stacklevel=2,
        )
    if options.triplets is None:
        table = Table.of_columns(
            wanted.file, names, len(names), lambda i: head(names[i])[:SAMPLE_ROWS].to_pylist()
        )
        question_columns(table, replace(options, as_it_is=f"name {naming}"))


def _refuse_spark_vectors(fields: dict[str, Any], wanted: Wanted) -> None:
    from pyarrow import types

    for name, field in fields.items():
        if types.is_struct(field.type) and [inner.name for inner in field.type] == _SPARK_VECTOR:
            raise InputError(
                f"{wanted.file}: the column {name!r} holds Spark's vectors. Convert it in Spark "
                f"with pyspark.ml.functions.vector_to_array({name!r}), and save that."
            )


def _storage(stored: Any) -> Any:
    return getattr(stored, "storage_type", stored)


def _is_list(stored: Any) -> bool:
    from pyarrow import types

    tests = types.is_list, types.is_large_list, types.is_fixed_size_list
    return any(test(_storage(stored)) for test in tests)


def _entry_type(field: Any) -> Any:
    """The NumPy type of a column of numbers, or of lists of them. Otherwise None."""
    from pyarrow import types

    # Until pandas is imported, its periods pass for whole numbers.
    if (field.metadata or {}).get(b"ARROW:extension:name", b"").startswith(b"pandas."):
        return None
    stored = _storage(field.type).value_type if _is_list(field.type) else field.type
    if types.is_dictionary(stored):
        stored = stored.value_type
    if types.is_floating(stored):
        return np.dtype(np.float64 if stored.bit_width == 64 else np.float32)
    if types.is_integer(stored) or types.is_boolean(stored):
        # Arrow and NumPy give these the same names.
        return np.dtype(str(stored))
    return _DOUBLE if types.is_decimal(stored) else None
