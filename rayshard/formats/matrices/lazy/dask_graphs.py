"""Computing once what many rows of a Dask array share, such as the means in X - X.mean(0)."""

import math
import threading
from typing import Any

import dask
import dask.array
import numpy as np
from dask.core import flatten, toposort
from dask.optimization import cull
from dask.sizeof import sizeof

# A chunk that overlaps its neighbours is shared by three bands of rows, and is cheap to make again.
_FEW_BANDS = 3


def with_shared_results(array: Any, most_bytes: int, scheduler: str | None) -> Any:
    """The same array, with results of up to `most_bytes` in all in place of their tasks."""
    if array.numblocks[0] <= _FEW_BANDS:
        return array
    layers = array.__dask_graph__()
    graph, needs = cull(dict(layers), list(flatten(array.__dask_keys__())))
    # A persisted chunk is a future that names its own key.
    needs = {key: set(others) - {key} for key, others in needs.items()}
    large = {name for name, layer in layers.layers.items() if _bytes(layer) > most_bytes}
    shared = _shared_keys(array, graph, needs, large)
    if not shared:
        return array
    keep = _Allowance(most_bytes)
    kept = {(f"kept-{array.name}", n): (keep, key) for n, key in enumerate(shared)}
    run = dask.base.get_scheduler(scheduler=scheduler, collections=[array])
    try:
        results = run(cull(graph | kept, list(kept))[0], list(kept))
    except Exception:
        # The first read fails in the same way, and names the rows.
        return array
    for key, result in zip(shared, results, strict=True):
        if result is not None:
            graph[key] = (_Known(result[0]),)
    graph = cull(graph, list(flatten(array.__dask_keys__())))[0]
    return dask.array.Array(graph, array.name, array.chunks, meta=array._meta)


def _shared_keys(array: Any, graph: dict[Any, Any], needs: Any, large: set[str]) -> list[Any]:
    """The last results that many bands need, and that are themselves made from many tasks."""
    order = toposort(graph, dependencies=needs)
    gathers: dict[Any, bool] = {}
    for key in order:
        gathers[key] = len(needs[key]) > 1 or any(gathers[other] for other in needs[key])
    bands: dict[Any, set[int]] = {key: {key[1]} for key in flatten(array.__dask_keys__())}
    shared = []
    for key in reversed(order):
        own = bands.pop(key, set())
        name = key[0] if isinstance(key, tuple) else key
        if len(own) > _FEW_BANDS and gathers[key] and name not in large:
            shared.append(key)
            continue
        for other in needs[key]:
            if len(theirs := bands.setdefault(other, set())) <= _FEW_BANDS:
                theirs |= own
    return shared


def _bytes(layer: Any) -> float:
    """The size of the array that a layer makes, or 0 if it does not say."""
    said = layer.collection_annotations or {}
    if said.get("dtype") is None or "shape" not in said:
        return 0
    return math.prod(said["shape"]) * np.dtype(said["dtype"]).itemsize


class _Known:
    """A task that gives a value as it is. Dask would search a bare tuple or string for keys."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


class _Allowance:
    """A task that passes on results, each in a list, until they have used up `left` bytes."""

    _lock = threading.Lock()

    def __init__(self, left: int) -> None:
        self.left = left

    def __call__(self, result: Any) -> list[Any] | None:
        with self._lock:
            if sizeof(result) > self.left:
                return None
            self.left -= sizeof(result)
        return [result]
