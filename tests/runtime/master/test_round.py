import numpy as np

from rayshard.model.plan import MasterPlan, NodePlan
from rayshard.runtime.master.round import Round, chunk_layout
from rayshard.runtime.master.round_log import Arrival, Ledger, write_ledger

CODED = MasterPlan(
    "m", 40, 10, (NodePlan("a", (0, 1, 4, 5), 2), NodePlan("b", (2, 3)), NodePlan("c", (6,)))
)


def begin(plan):
    state = Round(plan, chunk_layout(plan), plan.coded_blocks)
    return state, *state.slots


def test_it_decodes_from_the_first_enough_blocks_whoever_sent_them():
    state, a, _, c = begin(CODED)
    state.receive(c, 0)
    state.receive(a, 1)
    assert state.receive(a, 1) is None
    assert not state.decodable
    assert state.receive(a, 0).tolist() == [0, 1]
    assert state.decodable
    assert [slot.node for slot in state.awaited] == ["b"]


def test_a_second_copy_counts_for_nothing():
    plan = MasterPlan("m", 2, 1, (NodePlan("a", (0,)), NodePlan("b", (0,)), NodePlan("c", (1,))))
    state, a, b, c = begin(plan)
    state.receive(b, 0)
    state.receive(a, 0)
    assert not state.decodable
    state.receive(c, 0)
    assert state.decodable
    assert state.supplier.tolist() == [b.index, c.index]


def test_the_master_computes_only_what_the_nodes_left_cannot_supply():
    state, a, b, _ = begin(CODED)
    state.lose("c")
    assert state.take_shortfall() == []
    state.receive(a, 1)
    state.lose("b")
    assert state.take_shortfall() == []
    state.lose("a")
    assert state.take_shortfall() == [0, 1]
    assert state.decodable
    assert state.status(b) == "silent"


def test_a_node_that_sent_a_wrong_block_is_heard_no_more():
    state, a, b, _ = begin(CODED)
    state.receive(a, 0)
    state.receive(b, 0)
    state.reject(np.array([1]))
    assert state.status(a) == "corrupt"
    assert state.receive(a, 1) is None
    assert not state.decodable
    assert state.take_shortfall() == []
    state.lose("c")
    assert state.take_shortfall() == [1]


def test_idle_nodes_get_one_copy_each_once_it_is_late():
    nodes = tuple(NodePlan(name, (block,)) for block, name in enumerate("abcd"))
    state, _, _, c, d = begin(MasterPlan("m", 4, 1, nodes, speculate_after_s=1.0))
    state.receive(d, 0)
    assert state.take_copies(0.9) == []
    state.receive(c, 0)
    copies = state.take_copies(1.0)
    assert [(copy.node, copy.copy_of) for copy in copies] == [("d", "a"), ("c", "b")]
    state.receive(copies[0], 0)
    assert state.take_copies(2.0) == []
    state.receive(copies[1], 0)
    assert state.decodable


def test_the_ledger_gives_back_the_round():
    state, a, _, c = begin(CODED)
    for slot, chunk in ((a, 0), (c, 0), (a, 1)):
        state.receive(slot, chunk)
    arrivals = [Arrival(0, 0, 1, 2, 3, 4), Arrival(2, 0, 5, 0, 0, 0), Arrival(0, 1, 6, 0, 0, 0)]
    used = np.isin(np.arange(7), [0, 1, 4, 5])
    ledger = Ledger(CODED, write_ledger(state, used, {0: 0.1, 2: 0.2}, arrivals, 7.0, 0.5, 0))
    record = ledger.record
    assert (record.delay_s, record.decode_s, record.parity_rows) == (7.0, 0.5, 20)
    assert record.answered == {"a": 6, "c": 5}
    assert [(n.status, n.used_rows, n.dispatched_s) for n in record.nodes] == [
        ("finished", 40, 0.1),
        ("cancelled", 0, None),
        ("finished", 0, 0.2),
    ]
    assert tuple(vars(record.nodes[0].chunks[0]).values()) == (20, 1, 2, 3, 4, True)
    assert ledger.unresponsive == ["b"]
