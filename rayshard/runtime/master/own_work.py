"""The blocks that a master sees to itself in one round, while it goes on listening."""

import math
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from rayshard.coding.encoding import Product
from rayshard.runtime.master.round import Round
from rayshard.runtime.master.supply import Supply

_POLL_S = 0.01
# One thread, so that work which a round no longer needs cannot pile up.
_BACKGROUND = ThreadPoolExecutor(1, "rayshard-missing-rows")


class OwnWork:
    """Rows at hand are multiplied here, a block at a time. Others are, on the workers' machines."""

    def __init__(self, state: Round, product: Product, supply: Supply) -> None:
        self._round = state
        self._product = product
        self._supply = supply
        self._blocks: deque[int] = deque()
        self._elsewhere: list[Future[list[tuple[int, np.ndarray]]]] = []

    @property
    def next_step_s(self) -> float:
        """How long the master may wait before the next `step`."""
        return 0.0 if self._blocks else _POLL_S if self._elsewhere else math.inf

    def add(self, blocks: list[int]) -> None:
        if self._supply.in_master:
            self._blocks.extend(blocks)
        elif blocks:
            results = self._product.recompute(blocks, self._supply)
            self._elsewhere.append(_BACKGROUND.submit(list, results))

    def step(self) -> None:
        results: list[tuple[int, np.ndarray]] = []
        if self._blocks and self._round.lacks(block := self._blocks.popleft()):
            with np.errstate(all="ignore"):
                results += self._product.recompute([block], self._supply)
        while self._elsewhere and self._elsewhere[0].done():
            results += self._elsewhere.pop(0).result()
        for block, values in results:
            if self._round.lacks(block):
                self._round.supply(block)
                self._product.add(np.array([block]), values, own=True)

    def cancel(self) -> None:
        for future in self._elsewhere:
            future.cancel()
