"""What Ray says of its machines, and starting an actor on one."""

from typing import Any

import ray

from rayshard.runtime.driver.placement import Machine

START_TIMEOUT_S = 90.0


def live_machines() -> list[Machine]:
    here = ray.get_runtime_context().get_node_id()
    return [
        Machine(
            node["NodeID"],
            node["NodeManagerAddress"],
            max(1, int(node["Resources"].get("CPU", 1))),
            node["NodeID"] == here,
            node["Labels"],
        )
        for node in ray.nodes()
        if node["Alive"]
    ]


def start_actor(kind: type, machine: Machine, *arguments: Any, **options: Any) -> Any:
    """Actors ask for no CPU: we place them, and many may share a core on purpose."""
    selector = {"ray.io/node-id": machine.node_id}
    return ray.remote(num_cpus=0, label_selector=selector, **options)(kind).remote(*arguments)
