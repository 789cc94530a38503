import stat

import numpy as np
import pytest
import zmq
from formats.peers import TIMEOUT, in_background, plain_socket, until
from formats.streams import AIR, frames, free_address, receive, running
from typer.testing import CliRunner

from rxpipe import Setup, UsageError
from rxpipe.blocks.formats.keys import connecting_keys
from rxpipe.blocks.sinks.estimates_socket import EstimatesSocket
from rxpipe.blocks.sinks.iq_socket import IqSocket
from rxpipe.blocks.sources.socket import SocketSource
from rxpipe.cli.commands import app
from rxpipe.cli.keygen import write_keys
from support import runs

LOCKED = {"secret_key": "radio.key_secret", "client_keys": ["spare.key", "centre.key"]}
ADMITTED = {"secret_key": "centre.key_secret", "server_key": "radio.key"}


@pytest.fixture(autouse=True)
def key_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "radio", "centre", "spare", "stranger":
        write_keys(name)


def test_keygen_keeps_the_secret_private_and_replaces_nothing(tmp_path):
    assert CliRunner().invoke(app, ["keygen", "new"]).exit_code == 0
    assert stat.S_IMODE((tmp_path / "new.key_secret").stat().st_mode) == 0o600
    (keys,) = connecting_keys("new.key_secret", "new.key")
    assert keys.peers == (keys.public,) and keys.secret not in (tmp_path / "new.key").read_bytes()
    (tmp_path / "half.key").write_text("kept")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name, cause in ("new", "never replaced"), ("half", "never replaced"), ("absent/new", "Cannot write"):
        with pytest.raises(UsageError, match=cause):
            write_keys(name)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("kind", [IqSocket, EstimatesSocket])
def test_an_address_beyond_loopback_needs_keys_or_expose(kind):
    """A check binds nothing."""
    with pytest.raises(UsageError, match=r"rxpipe keygen.*expose = true"):
        kind(address="tcp://*:5555").check(AIR)
    kind(address="tcp://*:5555", **LOCKED).check(AIR)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"client_keys": []}, "client_keys is not"),
        ({"secret_key": None}, "secret_key is not"),
        ({"secret_key": "radio.key"}, "only a public key"),
        ({"client_keys": "absent.key"}, "no file absent.key"),
        ({"client_keys": "damaged"}, "no key file"),
    ],
)
def test_unusable_keys_are_refused_even_with_expose(tmp_path, change, cause):
    (tmp_path / "damaged").write_text(f'public-key = "{"~" * 40}"')
    with pytest.raises(UsageError, match=cause):
        IqSocket(address="tcp://127.0.0.1:5555", expose=True, **LOCKED | change).check(AIR)


def test_each_address_may_have_a_key_of_its_own():
    first, second = connecting_keys("centre.key_secret", ["radio.key", "spare.key"], 2)
    assert first.peers != second.peers
    assert connecting_keys("centre.key_secret", "radio.key", 2) == [first, first]
    with pytest.raises(UsageError, match="one for each"):
        connecting_keys("centre.key_secret", ["radio.key", "spare.key"], 3)


def send(sink):
    sink.process(frames(0, 2))
    sink.finish()


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "asks for keys"),
        (ADMITTED | {"secret_key": "stranger.key_secret"}, "does not admit this key"),
        (ADMITTED | {"server_key": "stranger.key"}, "the key in source.server_key"),
    ],
    ids=["no key", "unlisted key", "wrong server key"],
)
def test_a_client_without_the_key_receives_nothing_and_is_told_why(tmp_path, transport, keys, cause):
    address = free_address(transport, tmp_path)
    with running(IqSocket(address=address, **LOCKED)) as sink:
        sent = in_background(send, sink)
        stranger = SocketSource(address=address, patience=0.3, **keys)
        with running(stranger), pytest.raises(UsageError, match=cause):
            next(message for message in stranger.stream() if message is not None)
        assert receive(SocketSource(address=address, **ADMITTED), Setup(AIR), np.complex64) == [0, 1]
        sent.result(TIMEOUT)


def test_a_client_with_keys_does_not_take_a_plain_stream(tmp_path):
    address = free_address("ipc", tmp_path)
    with plain_socket(zmq.PUSH, address), pytest.raises(UsageError, match=r"uses no keys|the sender's keys"):
        receive(SocketSource(address=address, patience=0.2, **ADMITTED), Setup(AIR), np.complex64)


def test_a_client_with_the_key_gets_the_same_estimates(tmp_path):
    air, address = ["air.radios=2", "air.antennas=2", "air.users=2", "air.subcarriers=24"], "ipc://iq"
    runs.run("least-squares", *air, frames=16, output="direct")
    locked = "sink.secret_key=radio.key_secret", "sink.client_keys=centre.key"
    sent = in_background(lambda: runs.generate(address, *air, *locked, frames=16))
    until(lambda: (tmp_path / "iq").exists() or sent.done())
    admitted = (f"source.{key}={path}" for key, path in ADMITTED.items())
    runs.run("least-squares", *air, *admitted, source=address, output="sealed")
    sent.result(TIMEOUT)
    assert runs.estimates("direct").any()
    np.testing.assert_array_equal(runs.estimates("sealed"), runs.estimates("direct"))
