import pytest

from rayshard.model.rounds import ChunkRecord, MasterRecord, NodeRecord
from rayshard.runtime.driver.resident.trips import joined_trips


def trip(started_at, delay_s, used, late_sent):
    chunk = ChunkRecord(100, 0.004, 0.0, 0.002, 0.003, used)
    nodes = (
        NodeRecord("w1", 100, 1, "finished", 100 * used, 0.0005, (chunk,)),
        NodeRecord("w2", 100, 1, "cancelled", 0, 0.0006 if late_sent else None, ()),
    )
    return MasterRecord("m0", delay_s, 0.001, 10, 0, nodes, started_at=started_at)


def test_trips_make_one_round_on_the_first_ones_clock():
    trips = (
        trip(50, 0.008, False, True),
        trip(50.01, 0.005, True, True),
        trip(50.02, 0.006, True, False),
    )
    record = joined_trips([lambda own=own: own for own in trips])
    assert (record.started_at, record.delay_s) == (50, pytest.approx(0.026))
    prompt, late = record.nodes
    assert [chunk.arrived_s for chunk in prompt.chunks] == pytest.approx([0.004, 0.014, 0.024])
    assert [chunk.ready_s for chunk in prompt.chunks] == pytest.approx([0.003, 0.013, 0.023])
    assert (prompt.status, prompt.planned_chunks, prompt.rows, prompt.used_rows) == (
        "finished",
        3,
        300,
        200,
    )
    assert (late.status, late.dispatched_s, late.chunks) == ("cancelled", 0.0006, ())
