"""Encoding stripes wherever they are read, and sending the pieces straight to their nodes."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError

from rayshard.coding.encoding import Encoding
from rayshard.runtime.master.supply import Stripes, Supply
from rayshard.runtime.worker.shards import Fill, Shards


class Recipient(NamedTuple):
    name: str
    actor: Any
    blocks: frozenset[int]


@dataclass
class Delivery:
    """The `master`'s blocks go into `own` in its process, and through its actor from any other."""

    key: int
    fill: Fill
    workers: list[Recipient]
    master: Recipient
    own: Shards | None
    timeout: float

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "own": None}

    def send(self, encoding: Encoding, supply: Supply, learn: bool) -> set[str]:
        """Returns the workers that missed a piece. With `learn`, it is the first pass."""
        stripes = encoding.stripes(None if learn else self._wanted(set()))
        travelling = encoding if supply.in_master else encoding.for_encoding()
        work = partial(self._send, travelling, learn)
        outcomes = supply.run(work, stripes, encoding.sparse, learn * encoding.notes_bytes())
        if learn:
            encoding.learn([notes for notes, _ in outcomes])
        return set().union(*(failed for _, failed in outcomes))

    def _wanted(self, failed: set[str]) -> frozenset[int]:
        return self.master.blocks.union(*(w.blocks for w in self.workers if w.name not in failed))

    def _send(self, encoding: Encoding, learn: bool, stripes: Stripes) -> tuple[Any, set[str]]:
        """The next stripe is read and encoded while the last one travels."""
        notes = encoding.new_notes() if learn else None
        calls: dict[Any, str] = {}
        failed: set[str] = set()
        for stripe, rows in stripes:
            wanted = self._wanted(failed)
            if not wanted and not learn:
                break
            pieces = encoding.encode(stripe, rows, wanted, notes)
            failed |= self._failures(calls)
            calls = {}
            for name, actor, blocks in self.workers:
                if name not in failed and (mine := {b: pieces[b] for b in blocks & pieces.keys()}):
                    calls[actor.store.remote(self.key, self.fill, mine)] = name
            if mine := {block: pieces[block] for block in self.master.blocks & pieces.keys()}:
                if self.own:
                    self.own.store(self.fill, mine)
                else:
                    ray.get(self.master.actor.store.remote(self.fill, mine))
            del pieces, mine, rows
        return notes, failed | self._failures(calls)

    def _failures(self, calls: dict[Any, str]) -> set[str]:
        if not calls:
            return set()
        returned, late = ray.wait(list(calls), num_returns=len(calls), timeout=self.timeout)
        failed = {calls[call] for call in late}
        for call in returned:
            try:
                ray.get(call)
            except RayError:
                failed.add(calls[call])
        return failed
