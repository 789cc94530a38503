from collections import deque

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis.extra import numpy as arrays

from rxpipe import Message, Span
from rxpipe.runtime import codec
from rxpipe.runtime.links import END, Inlet, Link, Outlet


class Parcel(Message):
    values: np.ndarray
    note: object = None


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    arrays.arrays(
        arrays.scalar_dtypes().filter(lambda d: d.kind in "biufc"), arrays.array_shapes(min_dims=0, min_side=0)
    )
)
def test_any_array_survives_the_codec(values):
    sent = Parcel(Span(2**61, 3, 1.5, 0.25), values.T, {"blocks": np.float64("inf")})
    got = codec.decode(Parcel, [bytes(frame) for frame in codec.encode(sent)])
    assert (got.span, got.note, got.values.dtype) == (sent.span, sent.note, values.dtype)
    np.testing.assert_array_equal(got.values, values.T, strict=True)


def test_arrays_are_not_copied_either_way():
    values = np.arange(100.0)
    assert np.shares_memory(codec.decode(Parcel, codec.encode(Parcel(Span(0, 1), values))).values, values)


@pytest.mark.parametrize(("transport", "one_thread"), [("inproc", True), ("inproc", False), ("ipc", False)])
def test_an_edge_keeps_order_and_holds_its_sender_back(transport, one_thread, tmp_path_factory):
    address, handover = f"{transport}://{tmp_path_factory.mktemp('e')}/0", deque() if transport == "inproc" else None
    context, values = zmq.Context(), np.zeros(10**5)
    link = Link(address, 4, Parcel, handover, one_thread)
    inlet, outlet = Inlet(context, link), Outlet(context, link)
    try:
        assert inlet.take() is None
        sent = next(number for number in range(1000) if not outlet.offer(Parcel(Span(number, 1), values)))
        assert 0 < sent < 20
        for number in range(sent):
            assert inlet.socket.poll(30000)
            assert inlet.take().span.first == number
        assert outlet.socket.poll(30000, zmq.POLLOUT)
        assert outlet.offer(END)
        assert inlet.socket.poll(30000)
        assert inlet.take() is inlet.take() is END
    finally:
        context.destroy()
