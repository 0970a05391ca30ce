import pytest

from rayshard import InputError
from rayshard.experiments.doctor import judge
from rayshard.model.scenario import Pin
from rayshard.runtime.driver.placement import Machine, numbered_workers, place_master, place_workers

HEAD = Machine("h", "10.0.0.1", local=True)
CLUSTER = [
    HEAD,
    Machine("a", "10.0.0.2", labels={"disk": "ssd", "kind": "fast"}),
    Machine("b", "10.0.0.3", labels={"disk": "ssd"}),
    Machine("c", "10.0.0.4", labels={"kind": "fast"}),
]
SSD, FAST = Pin(labels=(("disk", "ssd"),)), Pin(labels=(("kind", "fast"),))


def placed(pins, machines=CLUSTER, per_node=None):
    return "".join(m.node_id for m in place_workers(pins, machines, per_node).values())


def test_workers_go_one_to_a_node_and_to_the_head_last():
    assert placed(numbered_workers(3)) == "abc"
    assert placed(numbered_workers(4)) == "abch"
    assert placed(numbered_workers(6), per_node=2) == "abchab"
    assert placed(numbered_workers(3), [HEAD]) == "hhh"


def test_a_cluster_too_small_is_refused_with_the_fix():
    with pytest.raises(InputError, match=r"too small.*w5.*--workers-per-node"):
        placed(numbered_workers(5))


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
