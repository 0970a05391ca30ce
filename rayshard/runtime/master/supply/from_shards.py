"""The matrix's rows, rebuilt from the shards that survive. It needs no source at all."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ray
from ray.exceptions import RayError

from rayshard.coding.encoding import Encoding
from rayshard.coding.row_source import RowSource
from rayshard.errors import RunError
from rayshard.runtime.master.membership import Member

_FETCH_TIMEOUT_S = 30.0


class ShardRows(RowSource):
    """Reads the blocks of `job` that `members` hold."""

    def __init__(
        self,
        shape: tuple[int, int],
        key: int,
        job: int,
        encoding: Encoding,
        members: Iterable[Member],
    ) -> None:
        super().__init__(self._restore, shape, encoding.dtype)
        self._address = key, job
        self._encoding = encoding.for_encoding()
        self._holders = {b: m.contact.actor for m in members for b in m.held.get(job, {}).copy()}

    def _restore(self, start: int, stop: int) -> Any:
        with np.errstate(all="ignore"):
            rows = self._encoding.restore(range(start, stop), self._holders, self._fetch)
        if rows is None:
            raise RunError(f"Too few shards are left to rebuild rows {start}:{stop} of A.")
        return rows

    def _fetch(self, blocks: Sequence[int], rows: slice) -> list[Any]:
        by_holder = defaultdict(list)
        for block in blocks:
            by_holder[self._holders[block]].append(block)
        calls = [
            actor.fetch.remote(*self._address, some, rows) for actor, some in by_holder.items()
        ]
        try:
            answers = ray.get(calls, timeout=_FETCH_TIMEOUT_S)
        except RayError as error:
            raise RunError("A worker did not hand over its shard.") from error
        found: dict[int, Any] = {}
        for some, parts in zip(by_holder.values(), answers, strict=True):
            found.update(zip(some, parts, strict=True))
        return [found[block] for block in blocks]
