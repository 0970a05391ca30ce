"""Listed files as a store for zarr, whose own stores read a chunk that has gone as zeros."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from typing import Any

from rayshard.formats.storage.providers import MOST_REQUESTS_AT_ONCE

_KEPT_SHARD_INDEXES = 64


class ZarrFiles(Mapping[str, bytes]):
    """Files of known `sizes`, which are read by name, start and stop."""

    def __init__(self, sizes: dict[str, int], read: Callable[[str, int, int], bytes]) -> None:
        self.sizes, self.read = sizes, read

    def below(self, folder: str) -> "ZarrFiles":
        if not folder:
            return self
        prefix = f"{folder}/"
        sizes = {n[len(prefix) :]: size for n, size in self.sizes.items() if n.startswith(prefix)}
        return ZarrFiles(sizes, lambda name, start, stop: self.read(prefix + name, start, stop))

    def __getitem__(self, name: str) -> bytes:
        return self.read(name, 0, self.sizes[name])

    def __contains__(self, name: object) -> bool:
        return name in self.sizes

    def __iter__(self) -> Iterator[str]:
        return iter(self.sizes)

    def __len__(self) -> int:
        return len(self.sizes)


def open_node(zarr: Any, files: ZarrFiles, name: str) -> Any:
    if zarr.__version__.startswith("2."):
        return zarr.open(zarr.storage.KVStore(files), mode="r", path=name)

    store = _store_class(zarr)(files)
    try:
        return zarr.open_array(store, mode="r", path=name)
    except (FileNotFoundError, zarr.errors.NodeTypeValidationError):
        # A summary of the tree may be older than the arrays in it.
        return zarr.open_group(store, mode="r", path=name, use_consolidated=False)


@cache
def _store_class(zarr: Any) -> Any:
    class Store(zarr.abc.store.Store):
        """A read-only Zarr store that reads from `files`."""

        supports_writes = supports_deletes = supports_partial_writes = False
        supports_listing = True

        def __init__(self, files: ZarrFiles) -> None:
            super().__init__(read_only=True)
            self.files = files
            # asyncio's own threads are too few to wait for a bucket.
            self._threads = ThreadPoolExecutor(MOST_REQUESTS_AT_ONCE, "rayshard-zarr")
            self._read_index = lru_cache(_KEPT_SHARD_INDEXES)(files.read)

        def __eq__(self, other: object) -> bool:
            return self is other

        async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
            if key not in self.files:
                return None
            start, stop = _span(byte_range, self.files.sizes[key])
            # A shard ends with its index, which zarr asks for again at each read.
            read = self._read_index if hasattr(byte_range, "suffix") else self.files.read
            data = await asyncio.wrap_future(self._threads.submit(read, key, start, stop))
            prototype = prototype or zarr.core.buffer.default_buffer_prototype()
            return prototype.buffer.from_bytes(data)

        async def get_partial_values(self, prototype: Any, key_ranges: Any) -> Any:
            return [await self.get(key, prototype, span) for key, span in key_ranges]

        async def exists(self, key: str) -> bool:
            return key in self.files

        async def list_prefix(self, prefix: str = "") -> AsyncIterator[str]:
            for name in self.files:
                if name.startswith(prefix):
                    yield name

        async def list_dir(self, prefix: str) -> AsyncIterator[str]:
            for name in {name.partition("/")[0] for name in self.files.below(prefix.rstrip("/"))}:
                yield name

        async def set(self, *_: object) -> None:
            self._check_writable()

        list, delete, set_partial_values = list_prefix, set, set

    return Store


def _span(request: Any, size: int) -> tuple[int, int]:
    if hasattr(request, "suffix"):
        return max(0, size - request.suffix), size
    return getattr(request, "start", getattr(request, "offset", 0)), getattr(request, "end", size)
