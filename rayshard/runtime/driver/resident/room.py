"""Whether an operator's shards fit on their machines."""

from collections import Counter

from rayshard.model.plan import MasterPlan
from rayshard.runtime.driver.pool import Pool
from rayshard.runtime.settings import check_memory

_WORTH_ASKING_BYTES = 32 << 20
_ADVICE = "Add machines, lower tolerate, use single precision, or close other operators."


def check_room(
    pool: Pool, plan: MasterPlan, dense_bytes: int, sparse_bytes: int | None, copied_bytes: int
) -> None:
    """Refuse shards that would not fit on their machines, beside `copied_bytes` on this one."""
    placement = pool.placement
    here = next(machine for machine in pool.machines if machine.local)
    needed = Counter({here: copied_bytes})
    for node in plan.nodes:
        needed[placement.get(node.node, here)] += plan.shard_bytes(node, dense_bytes, sparse_bytes)
    check_memory(needed.pop(here), 1, _ADVICE)
    asked = [machine for machine, size in needed.items() if size > _WORTH_ASKING_BYTES]
    for machine, free in pool.ask_machines("available_bytes", asked, timeout=5).items():
        check_memory(needed[machine], 0, _ADVICE, (machine.address, free))
