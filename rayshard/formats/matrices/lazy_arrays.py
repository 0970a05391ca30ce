"""Row sources for the arrays of other libraries, which are imported only by whoever made one."""

import sys

from rayshard.coding.row_source import RowSource


def as_row_source(obj: object) -> RowSource | None:
    """The rows of an h5py dataset, a Zarr or Dask array, or a CSR group. Otherwise None."""
    if _is(obj, "h5py", "Dataset", "Group"):
        from rayshard.formats.matrices.lazy.hdf5_files import hdf5_rows

        return hdf5_rows(obj)
    if _is(obj, "zarr", "Array", "Group"):
        from rayshard.formats.matrices.lazy.zarr_stores import zarr_rows

        return zarr_rows(obj)
    if _is(obj, "dask.array", "Array"):
        from rayshard.formats.matrices.lazy.dask_arrays import DaskRows

        return DaskRows(obj)
    return None


def _is(obj: object, module: str, *classes: str) -> bool:
    library = sys.modules.get(module)
    return isinstance(obj, tuple(getattr(library, name, ()) for name in classes))
