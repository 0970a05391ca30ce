import socket
import threading
from dataclasses import replace

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from rayshard.runtime.wire.encrypted import (
    Keys,
    Router,
    dialing_socket,
    listening_socket,
    reachable,
)
from rayshard.runtime.wire.mailbox import Mailbox
from rayshard.runtime.wire.messages import Ack, Ping, Rows, pack, unpack
from rayshard.runtime.worker.server import TaskServer

BLAS_TYPES = st.sampled_from(["float32", "float64", "complex64", "complex128"])


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(arrays(BLAS_TYPES, array_shapes(min_dims=2, max_dims=2)), st.integers(0, 2**62))
def test_a_message_survives_the_wire(array, number):
    back = unpack(pack(Rows(number, 2, 3, 4, True, array.T)))
    assert isinstance(back, Rows)
    assert back[:-1] == (number, 2, 3, 4, True)
    assert back.array.dtype == array.dtype
    assert back.array.flags.aligned
    np.testing.assert_array_equal(back.array, array.T)
    assert unpack(pack(Ack(number, 7, False))) == Ack(number, 7, False)


def test_an_array_of_objects_cannot_be_sent():
    with pytest.raises(ValueError):
        pack(Rows(1, 2, 3, 4, True, np.array([[object()]])))


@pytest.fixture(scope="module")
def served():
    keys = Keys()
    router, endpoint = listening_socket(keys, "127.0.0.1")
    Router(mailbox := Mailbox(), router)
    TaskServer(mailbox).start()
    assert reachable([endpoint], keys, timeout=30) == {endpoint}
    return keys, endpoint


def test_a_client_that_knows_only_the_public_key_is_refused(served):
    keys, endpoint = served
    assert not reachable([endpoint], replace(keys, dialer=zmq.curve_keypair()), timeout=0.5)


def test_a_client_without_encryption_is_refused(served):
    with zmq.Context.instance().socket(zmq.DEALER) as client:
        client.linger = 0
        client.connect(served[1])
        client.send(pack(Ping(0, 0)))
        assert not client.poll(500)


def test_nothing_on_the_wire_is_readable():
    keys, secret, overheard = Keys(), b"the matrix itself" * 20, bytearray()
    router, endpoint = listening_socket(keys, "127.0.0.1")
    tap = socket.create_server(("127.0.0.1", 0))

    def relay(source, sink):
        while data := source.recv(65536):
            overheard.extend(data)
            sink.sendall(data)

    with tap, router, dialing_socket(keys, zmq.DEALER) as client:
        client.connect(f"tcp://127.0.0.1:{tap.getsockname()[1]}")
        near = tap.accept()[0]
        far = socket.create_connection(("127.0.0.1", int(endpoint.rpartition(":")[2])))
        for ends in ((near, far), (far, near)):
            threading.Thread(target=relay, args=ends, daemon=True).start()
        client.send(secret)
        assert router.poll(30_000)
        assert router.recv_multipart()[1] == secret
    assert len(overheard) > len(secret)
    assert b"the matrix" not in overheard


def test_it_listens_and_dials_on_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    keys = Keys()
    router, endpoint = listening_socket(keys, "::1")
    Router(mailbox := Mailbox(), router)
    TaskServer(mailbox).start()
    assert reachable([endpoint], keys, timeout=30) == {endpoint}
