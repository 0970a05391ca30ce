"""What a master tells a worker to hold, where each block comes from, and how that went."""

from typing import NamedTuple

import numpy as np

from rayshard.coding.parity.mixes import Mix
from rayshard.coding.shared.notes import Notes, Stretch
from rayshard.errors import RayshardError
from rayshard.model.delays import DelaySource
from rayshard.runtime.wire.channels import Address


class Terms(NamedTuple):
    """How a node works for one job: its shares, and the `delays` that it injects, if any."""

    compute_share: float = 1.0
    bandwidth_share: float = 1.0
    delays: DelaySource | None = None


class Fill(NamedTuple):
    """One attempt to give a node blocks of a job. A later attempt has a higher number."""

    job: int
    attempt: int


class Order(NamedTuple):
    """Keep only the blocks in `keep`, and get the `new` ones, which take about `new_bytes`.

    `reads` come from the matrix, and must match any fingerprints given with them. `copies` come
    from their `holders`, and `mixes` are made from what those hold, or from `second_reads` of the
    matrix, which give each term's rows, if that is quicker. The master sends any other blocks.
    A holder without an address is reached through the master. Holders may be quiet for `timeout`.
    """

    fill: Fill
    terms: Terms
    keep: frozenset[int]
    new: tuple[int, ...]
    new_bytes: int
    reads: list[tuple[Stretch, np.ndarray | None]]
    copies: list[int]
    mixes: list[Mix]
    second_reads: dict[int, range]
    holders: dict[int, str]
    addresses: dict[str, Address | None]
    timeout: float


class Progress(NamedTuple):
    """How far a worker is with an order: the rows that it has got, and the steps that it took."""

    rows: int
    steps: int
    ended: bool


class Outcome(NamedTuple):
    """The bytes of each block now `held`, with the `notes` and `fingerprints` of those read.

    The order stopped at an `error`, if any. That came from the worker named `culprit`, or else from
    the source. `detour` says why the worker did not read a source that it should be able to.
    """

    held: dict[int, int]
    notes: dict[int, Notes]
    fingerprints: dict[int, np.ndarray]
    error: RayshardError | None = None
    culprit: str | None = None
    detour: str | None = None
