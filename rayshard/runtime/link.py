"""A master's side of one session: numbering, flow control, and telling slow from silent."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from rayshard.runtime.channel import Send
from rayshard.runtime.messages import Cancel, Ping, Rows, Task, pack

_MOST_OPEN_TASKS = 2
_LEAST_WINDOW_BYTES = 256 << 10
_LARGEST_PIECE_BYTES = 1 << 20
# Rows in flight cannot be recalled, so keep no more than the link clears in about this time.
_QUEUE_S = 0.01
_LONGEST_PING_GAP_S = 30.0


class Link:
    """Counts what the node has not yet seen, so that a stuck node is sent next to nothing."""

    def __init__(self, session: int, send: Send, patience: float) -> None:
        self.session = session
        self.sequence = 0
        self._send = send
        self._patience = patience
        self._unseen: deque[tuple[int, float, int, bool]] = deque()
        self._open_tasks = 0
        self._bytes_in_flight = 0
        self._round_trip_s = math.inf
        self._task_sent = -math.inf
        self._bytes_cleared = 0
        self._heard = -math.inf
        self._asked: float | None = None
        self._pinged = -math.inf

    @property
    def backlogged(self) -> bool:
        return self._open_tasks >= _MOST_OPEN_TASKS

    def silent(self, now: float) -> bool:
        """Whether a message that a live node answers at once has gone unanswered too long."""
        return self._asked is not None and now - self._asked > self._patience

    def hear(self, seen: int, now: float) -> None:
        self._heard, self._asked = now, None
        while self._unseen and self._unseen[0][0] <= seen:
            _, sent, size, is_task = self._unseen.popleft()
            self._open_tasks -= is_task
            if size:
                self._bytes_in_flight -= size
                self._bytes_cleared += size
                self._round_trip_s = min(self._round_trip_s, now - sent)

    def send_task(self, now: float, *fields: object) -> None:
        """Send a Task with `fields` after its session and sequence number."""
        self.sequence += 1
        self._open_tasks += 1
        self._task_sent, self._bytes_cleared = now, 0
        self._unseen.append((self.sequence, now, 0, True))
        self._send(pack(Task._make((self.session, self.sequence, *fields))))

    def send_rows(self, now: float, epoch: int, slot: int, ack: bool, rows: np.ndarray) -> None:
        self.sequence += 1
        self._bytes_in_flight += rows.nbytes
        self._unseen.append((self.sequence, now, rows.nbytes, False))
        self._send(pack(Rows(self.session, self.sequence, epoch, slot, ack, rows)))

    def cancel(self, now: float) -> None:
        self._ask(Cancel, now)

    def check(self, now: float) -> None:
        """Ping a node that has been quiet, and ever more rarely while it stays so."""
        if self._asked is None:
            due = max(self._heard, self._task_sent) + self._patience / 2
        else:
            gap = min(max(self._patience, self._pinged - self._asked), _LONGEST_PING_GAP_S)
            due = self._pinged + gap
        if now >= due:
            self._ask(Ping, now)

    def window(self, now: float) -> int:
        """How many bytes of rows may be in flight, from the rate seen since the last task."""
        if not self._bytes_cleared:
            return _LEAST_WINDOW_BYTES
        rate = self._bytes_cleared / max(now - self._task_sent, 1e-6)
        return max(_LEAST_WINDOW_BYTES, int(rate * (_QUEUE_S + 1.5 * self._round_trip_s)))

    def has_room(self, window: int) -> bool:
        return self._bytes_in_flight < window

    def _ask(self, kind: type[Cancel | Ping], now: float) -> None:
        self.sequence += 1
        self._pinged = now
        if self._asked is None:
            self._asked = now
        self._send(pack(kind(self.session, self.sequence)))


class Shipment:
    """The rows of one task, sent only as fast as the node takes them and needs them."""

    def __init__(self, link: Link, epoch: int, slot: int, coded: np.ndarray, blocks: np.ndarray):
        self._link = link
        self._address = epoch, slot
        self._chunks: Iterator[np.ndarray] = (_chunk_rows(coded, chunk) for chunk in blocks)
        self._chunk_bytes = blocks.shape[1] * coded[0].nbytes
        self._unopened = len(blocks)
        self._opened = 0
        self._rest = coded[0, :0]

    def send_piece(self, now: float, answered: int) -> bool:
        """Send one piece if the link has room. `answered` chunks have come back so far."""
        window = self._link.window(now)
        if not self._link.has_room(window):
            return False
        if not len(self._rest):
            ahead = self._opened - answered
            if not self._unopened or (ahead >= 2 and ahead * self._chunk_bytes >= window):
                return False
            self._rest = next(self._chunks)
            self._opened += 1
            self._unopened -= 1
        count = max(1, min(window // 2, _LARGEST_PIECE_BYTES) // self._rest[0].nbytes)
        piece, self._rest = self._rest[:count], self._rest[count:]
        # A chunk's last piece needs no ack of its own: the result stands for it.
        self._link.send_rows(now, *self._address, bool(len(self._rest)), piece)
        return True


def _chunk_rows(coded: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    first, count = blocks[0], len(blocks)
    in_a_row = count == 1 or (np.diff(blocks) == 1).all()
    return (coded[first : first + count] if in_a_row else coded[blocks]).reshape(-1, coded.shape[2])
