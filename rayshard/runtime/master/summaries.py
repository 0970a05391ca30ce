"""A statistic of a master's matrix: workers summarise their rows, and it fills in for late ones."""

import threading
import time
from collections import Counter
from queue import Empty, SimpleQueue
from statistics import median

import numpy as np

from rayshard.coding.arrays import error_bound
from rayshard.coding.checked_rows import in_form
from rayshard.coding.products.summaries import Statistic, Summarizer, Summary, SummaryRequest
from rayshard.coding.rounding import roundoff
from rayshard.coding.scaling import shifted
from rayshard.errors import RayshardError
from rayshard.runtime.master.context import MasterContext
from rayshard.runtime.master.job import Job
from rayshard.runtime.master.shards.restoring import restored_rows

# A request is short, so that a worker that goes quiet is soon noticed.
_REQUEST_BYTES = 16 << 20
_MOST_CALLS_TO_A_WORKER = 4
# The workers that remain are late once none has answered for so many times the usual request.
_LATE, _LEAST_WAIT_S = 3, 0.02
# In rebuilt rows, a line that varies by only so many roundings was constant.
_REBUILT_ROUNDINGS = 200


def summarize_matrix(context: MasterContext, job: Job, statistic: Statistic) -> Summary:
    encoding = job.encoding
    assert encoding.checksums
    if statistic == Statistic(0) and (known := encoding.checksums.column_norms) is not None:
        return Summary(np.zeros(len(known)), known)
    (rows, cols), total = encoding.shape, Summarizer(statistic, encoding.shape, encoding.dtype)
    # Under a policy the master reads every row in any case, and a block's rows lie apart.
    missing = dict.fromkeys(context.rows.shared.stripes(range(rows)), "")
    if encoding.adjoints:
        missing = _ask_workers(context, job, statistic, total)
    rebuilt = encoding.drift > 0
    for stretch in missing:
        try:
            values = context.rows.read(stretch, encoding.known_of(stretch))
        except RayshardError as error:
            values = restored_rows(context, job, stretch, error, set(missing.values()))
            rebuilt = True
        request = SummaryRequest(statistic, stretch, cols, slice(0, cols))
        total.add(stretch, request.columns, request.of_block(in_form(values, encoding.sparse))[0])
    centres, norms = found = total.result()
    if rebuilt and statistic.centred:
        noise = _REBUILT_ROUNDINGS * roundoff(encoding.dtype) * abs(centres)
        norms[norms <= noise * np.sqrt(cols if statistic.axis else rows)] = 0
    return found


def _ask_workers(
    context: MasterContext, job: Job, statistic: Statistic, total: Summarizer
) -> dict[range, str]:
    """Add what the workers give in time to `total`. Returns the other rows, and whose they are."""
    membership, encoding = context.membership, job.encoding
    answers: SimpleQueue[tuple[range, slice | np.ndarray, Summary, float] | None] = SimpleQueue()
    missing: dict[range, str] = {}
    callers, given_up = 0, threading.Event()

    def ask(name: str, requests: list[SummaryRequest]) -> None:
        try:
            for request in (request for request in requests if not given_up.is_set()):
                began, known = time.monotonic(), encoding.known_of(request.rows)
                summary, found = membership.call(
                    name, "summary", job.number, request, timeout=membership.timeout
                )
                assert known
                gaps = shifted(found[:, np.newaxis], -known.exponents)[:, 0] - known.values
                if np.all(abs(gaps) <= error_bound(encoding.dtype)):
                    answers.put((request.rows, request.columns, summary, time.monotonic() - began))
                else:
                    encoding.audit_soon()
        except Exception:
            # It may be away, or lack the block. The master reads those rows in either case.
            pass
        finally:
            answers.put(None)

    ready, members = context.ready_workers(), membership.members.copy()
    sharing = Counter(member.contact.machine for member in members.values())
    for name, blocks in job.assignment.summed.items():
        requests = [
            part for block in blocks[0].tolist() for part in _requests(job, statistic, block)
        ]
        missing |= {request.rows: name for request in requests}
        if name in ready and name in members:
            contact = members[name].contact
            cores = contact.cpus // sharing[contact.machine]
            count = min(max(1, cores), _MOST_CALLS_TO_A_WORKER)
            for share in (requests[first::count] for first in range(count)):
                callers += 1
                threading.Thread(target=ask, args=(name, share), daemon=True).start()

    took_s: list[float] = []
    while callers:
        wait_s = _LATE * median(took_s) + _LEAST_WAIT_S if took_s else context.limits.patience
        try:
            answer = answers.get(timeout=wait_s)
        except Empty:
            break
        callers -= answer is None
        if answer:
            total.add(*answer[:3])
            took_s.append(answer[3])
            del missing[answer[0]]
    given_up.set()
    return missing


def _requests(job: Job, statistic: Statistic, block: int) -> list[SummaryRequest]:
    encoding = job.encoding
    rows, columns = encoding.partition.matrix_rows(block), encoding.columns[block]
    height = max(1, len(rows) * _REQUEST_BYTES // max(1, encoding.block_bytes(block)))
    return [
        SummaryRequest(statistic, rows[at : at + height], encoding.shape[1], columns, block, at)
        for at in range(0, len(rows), height)
    ]
