"""One record for an Aᴴ A x that took several trips."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from rayshard.model.rounds import MasterRecord, NodeRecord


def joined_trips(records: Sequence[Callable[[], MasterRecord]]) -> MasterRecord:
    """The trips on the first one's clock. Each node has one task, with the chunks of them all.

    They are a product and an adjoint for each batch, perhaps after a single trip that was given up.
    """
    trips = [record() for record in records]
    first, last = trips[0], trips[-1]
    own: dict[str, list[NodeRecord]] = defaultdict(list)
    others: list[NodeRecord] = []
    end_s = 0.0
    for trip in trips:
        start_s = max((trip.started_at or 0) - (first.started_at or 0), end_s)
        end_s = start_s + trip.delay_s
        for node in (_later(node, start_s) for node in trip.nodes):
            (others if node.copy_of else own[node.node]).append(node)
    return replace(
        first,
        delay_s=end_s,
        decode_s=last.decode_s,
        parity_rows=sum(trip.parity_rows for trip in trips),
        recomputed_rows=sum(trip.recomputed_rows for trip in trips),
        nodes=(*map(_merged, own.values()), *others),
        modelled_s=None,
    )


def _later(node: NodeRecord, seconds: float) -> NodeRecord:
    chunks = tuple(replace(chunk, arrived_s=chunk.arrived_s + seconds) for chunk in node.chunks)
    sent_s = None if node.dispatched_s is None else node.dispatched_s + seconds
    return replace(node, dispatched_s=sent_s, chunks=chunks)


def _merged(tasks: Sequence[NodeRecord]) -> NodeRecord:
    sent = [(task, task.dispatched_s) for task in tasks if task.dispatched_s is not None]
    if not sent:
        return tasks[-1]
    (_, first_s), (last, _) = sent[0], sent[-1]
    chunks = tuple(
        replace(chunk, ready_s=chunk.ready_s + sent_s - first_s)
        for task, sent_s in sent
        for chunk in task.chunks
    )
    return replace(
        last,
        rows=sum(task.rows for task, _ in sent),
        planned_chunks=len(chunks) + last.planned_chunks - len(last.chunks),
        used_rows=sum(task.used_rows for task, _ in sent),
        dispatched_s=first_s,
        chunks=chunks,
    )
