"""Delay samples from a Parquet file."""

from collections.abc import Iterator
from typing import Any

from rayshard.errors import InputError
from rayshard.formats.samples.sheet import Sheet
from rayshard.formats.tables.table import Row, Table

PARQUET_MAGIC = b"PAR1"
MAX_CELLS = 50_000_000


def is_parquet(data: bytes) -> bool:
    # A header of text could start with the same letters.
    return data.startswith(PARQUET_MAGIC) and b"\0" in data


def read_parquet(data: bytes, source: str) -> Sheet:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError as error:
        raise InputError(
            f"{source} is a Parquet file, which needs pyarrow. Install rayshard[parquet]."
        ) from error
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        if (cells := file.metadata.num_rows * file.metadata.num_columns) > MAX_CELLS:
            raise InputError(
                f"{source} has {cells:,} cells, and the limit for samples is {MAX_CELLS:,}. "
                "Save only the rows and columns that you need."
            )
        content = file.read(use_threads=False).flatten()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{source} is cut short or damaged ({error}). Copy it again.") from error
    if not content.num_rows or not content.num_columns:
        raise InputError(f"{source} is empty. Check that it is the right file.")

    def cells_of(column: Any) -> list[str]:
        unit = column.type.unit if pyarrow.types.is_duration(column.type) else ""
        # As Python objects, times would need pandas or lose their nanoseconds.
        if unit:
            column = column.cast(pyarrow.int64())
        elif pyarrow.types.is_temporal(column.type) and not getattr(column.type, "tz", None):
            column = column.cast(pyarrow.string())
        return ["" if value is None else f"{value}{unit}".strip() for value in column.to_pylist()]

    def rows() -> Iterator[Row]:
        batches = content.to_batches(max_chunksize=4096)
        records = (row for b in batches for row in zip(*map(cells_of, b.columns), strict=True))
        return enumerate(map(list, records), 1)

    # pandas stores an index that has no name under one of its own.
    header = ["" if name.startswith("__index_level_") else name for name in content.column_names]
    return Sheet(Table(source, len(header), header, rows, counted_in="row"))
