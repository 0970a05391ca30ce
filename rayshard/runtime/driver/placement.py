"""Which machine each actor runs on. Pure decisions over Ray's list of nodes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from rayshard.errors import InputError
from rayshard.model.scenario import Pin

LOCAL_WORKERS = 4


@dataclass(frozen=True)
class Machine:
    """A live Ray node. It is `local` if the command runs on it."""

    node_id: str
    address: str
    cpus: int = 1
    local: bool = False
    labels: Mapping[str, str] = field(default_factory=dict, compare=False)

    def fits(self, pin: Pin) -> bool:
        labelled = all(self.labels.get(key) == value for key, value in pin.labels)
        return labelled and pin.address in (None, self.address)


def numbered_workers(count: int) -> dict[str, Pin]:
    return {f"w{number}": Pin() for number in range(1, count + 1)}


def default_workers(machines: Sequence[Machine], per_node: int | None) -> int:
    """Workers for every machine but the command's own, or a few if that is the only one."""
    if len(machines) == 1:
        return per_node or LOCAL_WORKERS
    return (len(machines) - 1) * (per_node or 1)


def matching(name: str, pin: Pin, machines: Sequence[Machine]) -> list[Machine]:
    found = [machine for machine in machines if machine.fits(pin)]
    if not found:
        wanted = [f"address {pin.address}"] if pin.address else []
        wanted += [f"label {key}={value}" for key, value in pin.labels]
        raise InputError(
            f"No node has {' and '.join(wanted)}, which {name} is pinned to. The nodes are "
            f"{', '.join(map(_describe, machines))}. Change the pin, or join the right cluster."
        )
    return found


def place_master(name: str, pin: Pin, machines: Sequence[Machine]) -> Machine:
    return max(matching(name, pin, machines), key=lambda machine: machine.local)


def place_workers(
    pins: Mapping[str, Pin], machines: Sequence[Machine], per_node: int | None
) -> dict[str, Machine]:
    """Spread workers evenly, on the command's own machine last.

    A cluster of several takes one worker to a machine unless `per_node` allows more. A single
    machine takes them all, and so does one that they name by address.
    """
    limit = per_node or (len(pins) if len(machines) == 1 else 1)
    options = {name: matching(name, pin, machines) for name, pin in pins.items()}
    placed = {name: options[name][0] for name, pin in pins.items() if pin.address}
    load = Counter(placed.values())

    def seat(name: str, tried: set[Machine]) -> bool:
        """Find `name` a machine, moving earlier workers aside where their labels allow."""
        for machine in sorted(options[name], key=lambda m: (load[m], m.local, m.address)):
            if machine in tried:
                continue
            tried.add(machine)
            movable = [n for n, m in placed.items() if m == machine and not pins[n].address]
            if load[machine] < limit:
                load[machine] += 1
            elif not any(seat(other, tried) for other in movable):
                continue
            placed[name] = machine
            return True
        return False

    for name in sorted(
        pins.keys() - placed.keys(), key=lambda n: (len(options[n]), list(pins).index(n))
    ):
        if not seat(name, set()):
            raise InputError(
                f"The cluster is too small: its {len(machines)} nodes have no room for {name}, one "
                f"of {len(pins)} workers, at {limit} to a node. Add nodes, use fewer workers, or "
                "raise --workers-per-node (workers_per_node in Python)."
            )
    return {name: placed[name] for name in pins}


def _describe(machine: Machine) -> str:
    own = [f"{k}={v}" for k, v in machine.labels.items() if not k.startswith("ray.io/")]
    return f"{machine.address} ({', '.join(own)})" if own else machine.address
