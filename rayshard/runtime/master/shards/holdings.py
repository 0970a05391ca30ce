"""Who holds which blocks of a job, who lacks which, and where they come from. No Ray, no clock."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import cycle

from rayshard.runtime.worker.fill.requests import FillRequest

_FIRST_REST_S, _LONGEST_REST_S = 0.05, 30.0
# Others read a resting worker's rows for it only if it will be away for longer than this.
_WORTH_WAITING_S = 1.0
_SOURCE_AVOIDED_S = 30.0
_MOST_DOUBLINGS = 4


class Holdings:
    """The blocks of one job on its workers. `held` gives their bytes, where the job is open.

    A plain block is copied from a worker that has it, or else read. Parity is mixed once the plain
    blocks are in place. So rounding never builds up, and a plain block is mixed from others only
    when the source has failed. Where the master encodes, the `source_gives_all` blocks.
    """

    def __init__(self, plain_blocks: int, source_gives_all: bool) -> None:
        self.held: dict[str, dict[int, int]] = {}
        self.underway: dict[str, FillRequest] = {}
        self.setbacks: Counter[str] = Counter()
        self._plain_blocks = plain_blocks
        self._source_gives_all = source_gives_all
        self._offences: Counter[str] = Counter()
        self._lost_reads: Counter[int] = Counter()
        self._rests_until: dict[str, float] = {}
        self._source_avoided_until = 0.0
        self._had_parity = False

    def holds(self, node: str, blocks: frozenset[int]) -> bool:
        held = self.held.get(node)
        return held is not None and blocks <= held.keys()

    def holders(self, ready: Collection[str]) -> dict[int, str]:
        """For each block that a `ready` worker has, one such worker."""
        return {block: node for node in ready for block in self.held.get(node, ())}

    def reset(self, node: str, held: dict[int, int] | None = None) -> None:
        """A worker has come, with what it has `held` from before, or has gone."""
        for table in self.underway, self.held, self.setbacks, self._rests_until:
            table.pop(node, None)
        if held is not None:
            self.held[node] = held

    def adopt(self, node: str, held: dict[int, int] | None, may_mix: bool) -> None:
        """A worker has come with blocks from before. They count only if they can be checked.

        The master's own come out the same each time. Those that workers read need statistics.
        """
        self.reset(node, held if may_mix or self._source_gives_all else None)

    def stranded(self, ready: Collection[str]) -> bool:
        """Whether the first blocks cannot be made, as that takes a worker and none is there."""
        return not (self._source_gives_all or ready or self.underway)

    def lose_reads(self, request: FillRequest) -> int:
        """Its worker was lost or hung. Returns how often, at most, that has befallen a block."""
        if not self._source_gives_all:
            self._lost_reads.update(request.reads)
        return max(self._lost_reads.values(), default=0)

    def leniency(self, request: FillRequest) -> int:
        """How many times the usual time it may take, after its worker's or its rows' failures."""
        failures = self.setbacks[request.node], *(self._lost_reads[b] for b in request.reads)
        return 2 ** min(max(failures), _MOST_DOUBLINGS)

    def distrust(self, node: str, now: float) -> None:
        """Fill a worker afresh, after a pause that doubles with each offence."""
        self.reset(node)
        self._offences[node] += 1
        self._rest(node, self._offences[node], now)

    def finish(self, request: FillRequest, held: dict[int, int] | None) -> bool:
        """Take in what a worker has `held` since, if known. Returns whether that still counts."""
        if self.underway.get(request.node) is not request:
            return False
        del self.underway[request.node]
        if held is not None:
            self.held[request.node] = held
            if held.keys() >= set(request.new):
                self.setbacks.pop(request.node, None)
        return True

    def set_back(self, node: str, now: float, least_s: float = 0.0) -> None:
        """Let a worker rest after a failed request, for longer each time."""
        self.setbacks[node] += 1
        self._rest(node, self.setbacks[node], now, least_s)

    def avoid_source(self, now: float) -> None:
        self._source_avoided_until = now + _SOURCE_AVOIDED_S

    def next(
        self,
        wanted: Mapping[str, Sequence[int]],
        in_use: Mapping[str, Collection[int]],
        ready: Sequence[str],
        now: float,
        *,
        may_mix: bool,
        first_time: bool,
        unprobed: Collection[int] = (),
    ) -> list[FillRequest]:
        """What the `ready` workers should do now, to hold the blocks `wanted` of them, in order.

        They also keep those `in_use` by rounds. The `first_time`, every plain block must be read,
        so others stand in for a worker that is away. Blocks that are `unprobed` can be probed
        as soon as they `may_mix`.
        """
        holders = self.holders(ready)
        resting = {node for node in ready if self._rests_until.get(node, 0.0) > now}
        idle = [node for node in ready if node not in self.underway and node not in resting]
        lacking = {
            node: [block for block in wanted.get(node, ()) if block not in self.held.get(node, ())]
            for node in idle
        }
        if first_time and not self._source_gives_all:
            soon = (n for n in ready if self._rests_until.get(n, 0.0) < now + _WORTH_WAITING_S)
            claimed = {block for node in soon for block in wanted.get(node, ())}
            orphans = set(range(self._plain_blocks)) - claimed - holders.keys() - self._coming()
            for block, node in zip(sorted(orphans), cycle(n for n in idle if n in wanted)):
                lacking[node].append(block)
        drafts = {n: FillRequest(n, frozenset(self.held.get(n, ())), holders) for n in idle}
        self._find_origins(drafts, lacking, wanted, holders, now, may_mix)
        probing = {block for underway in self.underway.values() for block in underway.probes}
        for block in sorted(set(unprobed) - probing) if may_mix else ():
            if able := [draft for draft in drafts.values() if block in draft.keep]:
                min(able, key=lambda draft: len(draft.probes)).probes.append(block)
        # A worker must open the job even to hold nothing, as when rows are shipped.
        unopened = wanted.keys() - self.held.keys()
        found = [d for n, d in drafts.items() if d.new or d.probes or n in unopened]
        if not found and not self.underway:
            found = self._surplus(idle, ready, wanted, in_use)
        # A second read takes the whole source, which a repair must not, and gives plain terms only.
        self._had_parity |= max(holders, default=0) >= self._plain_blocks
        first_parity = first_time or not (self._had_parity or now < self._source_avoided_until)
        may_reread = first_parity and holders.keys() >= set(range(self._plain_blocks))
        for request in found:
            node = request.node
            self.underway[node] = request
            request.may_reread = may_reread and not self.setbacks[node]
            if node in self.held:
                self.held[node] = {block: self.held[node][block] for block in request.keep}
        return found

    def _coming(self) -> set[int]:
        return {block for underway in self.underway.values() for block in underway.new}

    def _find_origins(
        self,
        drafts: dict[str, FillRequest],
        lacking: dict[str, list[int]],
        wanted: Mapping[str, Sequence[int]],
        holders: Mapping[int, str],
        now: float,
        may_mix: bool,
    ) -> None:
        plain, coming = self._plain_blocks, self._coming()
        may_mix &= len(holders) >= plain
        trusted = now >= self._source_avoided_until
        places = {n: {block: i for i, block in enumerate(wanted.get(n, ()))} for n in lacking}
        needs = [(node, block) for node, blocks in lacking.items() for block in blocks]
        # A block is read by the worker that computes it first, and parity comes after all others.
        needs.sort(key=lambda need: (need[1] >= plain, places[need[0]].get(need[1], plain)))
        for node, block in needs:
            draft = drafts[node]
            if self._source_gives_all and (trusted or not (may_mix or block in holders)):
                draft.reads.append(block)
            elif block in holders:
                draft.copies.append(block)
            elif block in coming:
                continue
            elif block < plain:
                (draft.reads if trusted or not may_mix else draft.mixes).append(block)
                coming.add(block)
            elif may_mix and not any(b < plain and b not in holders for b in coming):
                draft.mixes.append(block)

    def _surplus(
        self,
        idle: Sequence[str],
        ready: Sequence[str],
        wanted: Mapping[str, Sequence[int]],
        in_use: Mapping[str, Collection[int]],
    ) -> list[FillRequest]:
        """Blocks to drop. One stays while the worker that should have it lacks it, or is away."""
        there = {node: self.held.get(node, {}) for node in ready}
        owed = {b for n, blocks in wanted.items() for b in blocks if b not in there.get(n, ())}
        found = []
        for node in idle:
            held = self.held.get(node, {}).keys()
            keep = held & {*wanted.get(node, ()), *in_use.get(node, ()), *owed}
            if len(keep) < len(held):
                found.append(FillRequest(node, frozenset(keep), {}))
        return found

    def _rest(self, node: str, times: int, now: float, least_s: float = 0.0) -> None:
        pause_s = min(_FIRST_REST_S * 2 ** min(times - 1, 20), _LONGEST_REST_S)
        self._rests_until[node] = now + max(pause_s, least_s)
