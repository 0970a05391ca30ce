"""What a master must know of a plain block that it never sees. Whoever reads the block notes it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rayshard.coding.arrays import as_real
from rayshard.coding.norms import column_norms, exponents_of, row_norms
from rayshard.coding.parity.mixes import ZERO_ROW, row_scales
from rayshard.coding.probes import probe_weights

# Entries of a vector: a stretch, or a sorted list.
Entries = slice | np.ndarray
# `map`, or the same on several threads.
Each = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_TILE_ENTRIES, _LEAST_TILE_ROWS = 1 << 17, 32
_TILES_TO_A_BAND = 8
# Sums of squares between these lose nothing to overflow or underflow, nor do their ratios.
_PLAIN_SQUARES = 1e-140, 1e140
# Picking entries costs more than a stretch of them, unless it leaves out most.
_MOST_PICKED = 1 / 4


class Stretch(NamedTuple):
    """A plain block to read: those `rows`, then zeros up to its `height`.

    The first time, `seed` gives the weights of its notes. Later, it is known which `columns` a
    `sparse` block keeps.
    """

    block: int
    rows: range
    height: int
    sparse: bool
    seed: int | None
    columns: Entries | None


class Notes(NamedTuple):
    """Notes on some rows, which use only those `columns` of the matrix.

    A row's norm is about 2 to its exponent. `sums` are the rows added up by their
    `check_weights`. `norms` are the columns', and `scaled_norms` the same once every row is
    scaled to a norm near 1, as it is for mixing. Sparse blocks are not mixed, and have none.
    """

    columns: Entries
    exponents: np.ndarray
    sums: np.ndarray
    norms: np.ndarray
    scaled_norms: np.ndarray


def least_norm(dtype: np.dtype) -> float:
    """Smaller rows and columns count as this large, so that their weights stay finite."""
    return 64 * float(np.finfo(dtype).tiny)


def row_probes(seed: int, rows: int) -> np.ndarray:
    """The same for every block, so that a parity block's checksum follows from the others'."""
    return probe_weights(np.random.default_rng(seed), rows)


def check_weights(probes: np.ndarray, exponents: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Over its row's norm, each entry of a result counts as the error bound counts it."""
    return probes * np.where(exponents == ZERO_ROW, 1 / least_norm(dtype), row_scales(exponents))


def compact(stripes: Sequence[Any], columns: Entries | None) -> tuple[Any, Entries]:
    """A copy of CSR `stripes` as one block that keeps only its `columns`, found if not given."""
    sparse = _sparse()
    rows = sparse.stacked(stripes)
    used = _used_columns(rows)
    columns = used if columns is None else columns
    if isinstance(columns, slice) and isinstance(used, slice) and columns == used:
        if used.start:
            rows.indices -= used.start
        return sparse.csr_of(rows.data, rows.indices, rows.indptr, used.stop - used.start), used
    return sparse.working_csr(rows[:, columns], rows.dtype), columns


def take_notes(rows: Any, seed: int, columns: Entries | None, each: Each = map) -> Notes:
    """Notes on a finite block, dense or CSR, which holds just those `columns` if not all."""
    probes = row_probes(seed, rows.shape[0])
    columns = slice(0, rows.shape[1]) if columns is None else columns

    @np.errstate(all="ignore")
    def note(band: tuple[slice, Any]) -> Notes:
        part, values = band
        return _joined([_note(t, probes[part][p], columns, rows.dtype) for p, t in _tiles(values)])

    return _joined(list(each(note, _parts(rows, _TILES_TO_A_BAND))))


def probe(rows: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """B v and Bᴴ B v in double precision, for the rows B and the `weights` v of their columns."""
    kind = np.result_type(rows.dtype, np.float64)
    once, twice = np.empty(rows.shape[0], kind), np.zeros(rows.shape[1], kind)
    weights = weights.astype(kind)
    with np.errstate(all="ignore"):
        for part, tile in _tiles(rows):
            once[part] = tile.dot(weights)
            twice += _transposed(tile).dot(once[part].conj()).conj()
    return once, twice


def _used_columns(rows: Any) -> Entries:
    if not rows.nnz:
        return slice(0, 1)
    first, stop = int(rows.indices.min()), int(rows.indices.max()) + 1
    used, step = np.zeros(stop, bool), max(_TILE_ENTRIES, stop)
    for start in range(0, rows.nnz, step):
        used[rows.indices[start : start + step]] = True
        if np.count_nonzero(used) > _MOST_PICKED * (stop - first):
            return slice(first, stop)
    return np.flatnonzero(used)


def _joined(parts: list[Notes]) -> Notes:
    if len(parts) == 1:
        return parts[0]
    _, exponents, sums, norms, scaled = zip(*parts, strict=True)
    return Notes(
        parts[0].columns,
        np.concatenate(exponents),
        np.sum(sums, axis=0),
        column_norms(np.array(norms)),
        column_norms(np.array(scaled)),
    )


def _parts(rows: Any, tiles: int) -> list[tuple[slice, Any]]:
    """Views of stretches of `rows`, each of so many tiles, with their places."""
    count, cols = rows.shape
    dense = isinstance(rows, np.ndarray)
    # A tile leaves a few sums as long as a row, so it must have many times as many entries.
    entries = tiles * max(_TILE_ENTRIES, _LEAST_TILE_ROWS * cols)
    height = max(1, count * entries // max(1, rows.size if dense else rows.nnz))
    places = [slice(start, min(start + height, count)) for start in range(0, count, height)]
    return [(p, rows[p] if dense else _sparse().row_view(rows, p.start, p.stop)) for p in places]


def _tiles(rows: Any) -> Iterator[tuple[slice, Any]]:
    """Stretches that stay in cache, in double precision."""
    kind = np.result_type(rows.dtype, np.float64)
    for part, tile in _parts(rows, 1):
        if isinstance(tile, np.ndarray):
            yield part, tile.astype(kind, copy=False)
        else:
            yield part, _sparse().with_entries(tile, tile.data.astype(kind, copy=False))


def _note(tile: Any, probes: np.ndarray, columns: Entries, dtype: np.dtype) -> Notes:
    squares, dense = _squares(tile), isinstance(tile, np.ndarray)
    by_row = squares.dot(np.ones(tile.shape[1]))
    by_column = _transposed(squares).dot(np.ones(tile.shape[0]))
    plain = _is_plain(tile, by_row, by_column)
    exponents = _exponents(np.sqrt(by_row) if plain else row_norms(tile), dtype)
    scales, scaled = row_scales(exponents), np.zeros(0)
    if dense:
        scaled = (
            np.sqrt(scales**2 @ squares) if plain else column_norms(tile * scales[:, np.newaxis])
        )
    sums = _transposed(tile).dot(check_weights(probes, exponents, dtype).astype(tile.dtype))
    return Notes(
        columns, exponents, sums, np.sqrt(by_column) if plain else column_norms(tile), scaled
    )


def _is_plain(tile: Any, by_row: np.ndarray, by_column: np.ndarray) -> bool:
    """Whether those sums of squares can be trusted. A 0 may also come from tiny entries."""
    least, most = _PLAIN_SQUARES
    if not by_row.max() < most or not by_column.max() < most:
        return False
    if by_row.min() > least and by_column.min() > least:
        return True
    sizes = np.abs(tile if isinstance(tile, np.ndarray) else tile.data)
    return not ((sizes < least**0.5) & (sizes > 0)).any()


def _exponents(norms: np.ndarray, dtype: np.dtype) -> np.ndarray:
    least = least_norm(dtype)
    return np.where(norms > 0, exponents_of(np.clip(norms, least, 1 / least)), ZERO_ROW).astype(
        np.int16
    )


def _squares(tile: Any) -> Any:
    values = tile if isinstance(tile, np.ndarray) else tile.data
    squares = np.square(as_real(values))
    if values.dtype.kind == "c":
        squares = squares[..., ::2] + squares[..., 1::2]
    return squares if isinstance(tile, np.ndarray) else _sparse().with_entries(tile, squares)


def _transposed(tile: Any) -> Any:
    return tile.T if isinstance(tile, np.ndarray) else _sparse().transposed(tile)


def _sparse() -> Any:
    # SciPy takes long to import, and a dense matrix never needs it.
    from rayshard.coding import sparse

    return sparse
