import os
import sys

import numpy as np
import pytest

from rayshard.runtime.wire.local import LocalPeer, dial_locally, listen_locally
from rayshard.runtime.wire.mailbox import Mailbox
from rayshard.runtime.wire.messages import Rows
from rayshard.runtime.wire.shared_memory import locate

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the local channel needs Linux")


@pytest.fixture
def ends():
    near, far = Mailbox(), Mailbox()
    return near, far, LocalPeer(near, dial_locally(listen_locally(far, print)))


def carried(ends, array):
    near, far, peer = ends
    peer.send(Rows(1, 2, 3, 4, True, array))
    for _ in range(1000):
        near.receive(0)
        for _, message in far.receive(0.01):
            return message.array
    raise AssertionError("nothing came")


@pytest.mark.parametrize("rows", [1, 1000, 300_000])
def test_a_private_array_of_any_size_is_really_moved(ends, rows):
    array = np.random.default_rng(0).random((rows, 3))
    back = carried(ends, array)
    np.testing.assert_array_equal(back, array)
    assert locate(back) is None


def test_a_shared_array_is_passed_by_its_place_and_cannot_be_written(ends):
    files = set(os.listdir("/dev/shm"))
    for rows in range(10_000, 70_000, 10_000):
        ends[2].recycle()
        array = ends[2].allocate((rows, 1), np.dtype(float))
        array[:] = rows
        back = carried(ends, array)
        array[0] = -1
        assert (back[0], back[-1], back.flags.writeable) == (-1, rows, False)
    assert not [name for name in set(os.listdir("/dev/shm")) - files if "rayshard" in name]


def test_it_falls_back_when_shared_memory_is_short(ends, monkeypatch):
    monkeypatch.setattr("rayshard.runtime.wire.shared_memory.available_bytes", lambda: 1000)
    array = ends[2].allocate((50_000, 1), np.dtype(float))
    array[:] = 7
    assert locate(array) is None
    np.testing.assert_array_equal(carried(ends, array), array)


def test_another_users_process_is_turned_away(monkeypatch):
    name = listen_locally(mailbox := Mailbox(), print)
    end = dial_locally(name)
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    mailbox.receive(1)
    assert end.recv(1) == b""
    assert dial_locally(name) is None


def test_a_peer_that_hangs_up_is_seen_at_once(ends):
    near, far, peer = ends
    far.receive(1)
    peer.send(Rows(1, 2, 3, 4, True, np.ones((1, 1))))
    far.receive(1)[0][0].close()
    near.receive(1)
    assert peer.broken
