from dataclasses import replace

import pytest

from rayshard import InputError
from rayshard.experiments.doctor import judge
from rayshard.model.scenario import Pin
from rayshard.runtime.driver.placement import (
    Machine,
    default_placement,
    numbered_workers,
    place_master,
    place_workers,
)

HEAD = Machine("h", "10.0.0.1", local=True)
CLUSTER = [
    HEAD,
    Machine("a", "10.0.0.2", labels={"disk": "ssd", "kind": "fast"}),
    Machine("b", "10.0.0.3", labels={"disk": "ssd"}),
    Machine("c", "10.0.0.4", labels={"kind": "fast"}),
]
SSD, FAST = Pin(labels=(("disk", "ssd"),)), Pin(labels=(("kind", "fast"),))


def placed(pins, machines=CLUSTER, per_node=None, reserved=None):
    if pins is None:
        placement = default_placement(machines, per_node, reserved)
    else:
        placement = place_workers(pins, machines, per_node, reserved)
    return "".join(machine.node_id for machine in placement.values())


def test_workers_go_one_to_a_node_and_to_the_head_last():
    assert placed(numbered_workers(3)) == "abc"
    assert placed(numbered_workers(4)) == "abch"
    assert placed(numbered_workers(6), per_node=2) == "abchab"
    assert placed(numbered_workers(3), [HEAD]) == "hhh"


def test_a_cluster_too_small_is_refused_with_the_fix():
    with pytest.raises(InputError, match=r"too small.*w5.*--workers-per-node"):
        placed(numbered_workers(5))


def test_by_default_every_other_machine_gets_workers_or_else_this_one():
    assert placed(None) == "abc"
    assert placed(None, per_node=2) == "abcabc"
    assert placed(None, [HEAD]) == "hhhh"


def test_a_head_without_cpus_gets_workers_only_alone_or_by_a_pin():
    head = replace(HEAD, cpuless=True)
    assert placed(None, [head]) == "hhhh"
    assert placed(numbered_workers(6), [head, *CLUSTER[1:]], per_node=2) == "abcabc"
    assert placed({"x": Pin(head.address)}, [head, *CLUSTER[1:]]) == "h"
    assert placed(None, [replace(head, local=False), replace(CLUSTER[1], local=True)]) == "aaaa"
    with pytest.raises(InputError, match=r"too small.*none on a machine without CPUs"):
        placed(numbered_workers(4), [head, *CLUSTER[1:]])


def test_workers_that_reserve_cpus_go_only_where_those_are_free():
    free = zip(CLUSTER, (4, 1, 8, 2), strict=True)
    machines = [replace(machine, cpus=8, free_cpus=cpus) for machine, cpus in free]
    assert placed(None, machines, per_node=2, reserved=2) == "bcb"
    assert placed(None, machines[:1], reserved=2) == "hh"
    assert placed(numbered_workers(2), machines, reserved=4) == "bh"
    for pins in (None, numbered_workers(1), {"x": Pin("10.0.0.3")}):
        with pytest.raises(InputError, match=r"too small.*9 CPUs each.*has 8.*--cpus-per-worker"):
            placed(pins, machines, reserved=9)


def test_pins_hold_even_if_an_earlier_worker_must_move_aside():
    assert placed({"x": SSD, "y": FAST, "z": FAST}) in ("bac", "bca")
    assert placed({"x": Pin(), "y": Pin("10.0.0.2"), "z": Pin("10.0.0.2")}) == "baa"
    assert place_master("m", Pin(), CLUSTER) == HEAD
    assert place_master("m", Pin("10.0.0.4"), CLUSTER).node_id == "c"


def test_a_pin_that_fits_nothing_lists_the_nodes():
    with pytest.raises(InputError, match=r"label kind=slow.*10\.0\.0\.4 \(kind=fast\)"):
        placed({"x": Pin(labels=(("kind", "slow"),))})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"python": "3.11.1"}, "python 3.11.1"),
        ({"rayshard": "0.1.0 (ffff)"}, "Install the same"),
        ({"import_error": "No module named 'rayshard'"}, "does not import"),
        ({"no_answer": "silent"}, "restart Ray"),
        ({"free_bytes": 1 << 20}, "1 MiB"),
    ],
)
def test_the_doctor_names_each_problem(change, words):
    here = {"python": "3.11.7", "ray": "2.61.0", "rayshard": "0.1.0 (abcd)", "free_bytes": 1 << 33}
    assert judge(HEAD, here, here).problems == []
    (problem,) = judge(HEAD, here | change, here).problems
    assert words in problem
