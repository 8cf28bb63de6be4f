"""The wire: against a stranger's agent, against paho's own framing, and against its page."""

import os
import re
import signal
import socket
import sys
from typing import get_args

import paho.mqtt.client as mqtt
import pytest
from support import BROKERS, ROOT, wait_for
from support.live import Live, is_steady

from pnpgrid.bus import connection
from pnpgrid.bus import messages as m
from pnpgrid.bus import session as sessions
from pnpgrid.bus.codec import DropError, decode, encode
from pnpgrid.bus.connection import Connection
from pnpgrid.bus.session import Session

FOREIGN = ROOT / "tests" / "support" / "foreign_agent.py"


def test_a_minimal_client_joins_and_is_admitted(tmp_path, spawn, broker):
    assert not re.search(r"(import|from) pnpgrid", FOREIGN.read_text())
    grid = Live(tmp_path, spawn, broker.address.url)
    grid.start()
    spawn(broker.address.host, broker.address.port, "trio", "c", program=[sys.executable, FOREIGN])
    grid.when_dgu("c", certified=True)
    with grid.connect() as remote:
        remote.plug("c", {3: 0.5})
    assert grid.when(is_steady)["dgus"]["c"]["I"] == pytest.approx((48 - 47.9) / 0.5, abs=2e-3)


def test_the_page_names_every_message_and_field():
    sections = re.split(
        r"^### ", (ROOT / "docs" / "protocol.md").read_text(encoding="utf-8"), flags=re.MULTILINE
    )
    for kind in get_args(m.Message):
        (section,) = [text for text in sections if text.startswith(f"`{kind.__name__.lower()}`")]
        assert not [field for field in kind._fields[1:] if f"`{field}`" not in section]


def connected(broker, topic):
    ours = Connection(broker.address, [topic])
    ours.wait_connected(30)
    return ours


@pytest.mark.parametrize("broker", BROKERS, indirect=True)
def test_our_framing_and_pahos_agree_at_every_length_boundary(broker):
    other = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    subscribed = []
    other.on_subscribe = lambda *_: subscribed.append(True)
    other.on_message = lambda client, _, message: client.publish("t/é/back", message.payload)
    other.connect(broker.address.host, broker.address.port)
    other.subscribe("t/é/out")
    other.loop_start()
    wait_for(lambda: subscribed)
    ours, back = connected(broker, "t/é/back"), []
    sent = [bytes([n]) * (edge - n) for edge in (128, 16_384) for n in range(6, 12)] + [
        b"x" * 300_000
    ]
    ours.send([("t/é/out", payload) for payload in sent])
    wait_for(lambda: back.extend(ours.poll(0.05)) or len(back) == len(sent))
    other.disconnect()
    other.loop_stop()
    ours.close()
    assert back == [("t/é/back", payload) for payload in sent]


def test_packets_may_arrive_a_byte_at_a_time():
    sender, receiver = Session(), Session()
    packets = [("a/b", b"x" * size) for size in (1, 200, 0, 17_000)]
    for packet in packets:
        sender.queue(*packet)
    pending = bytearray()
    for byte in sender.unsent:
        pending.append(byte)
        del pending[: receiver._handle_packets(pending)]
    assert (receiver.inbox, pending) == (packets, b"")


def test_without_quickack_an_idle_connection_nudges_once(broker, monkeypatch):
    monkeypatch.setattr(sessions, "QUICKACK", None)
    ours, watcher = connected(broker, "in"), connected(broker, "pnpgrid")
    assert ours._session.socket().getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
    watcher.send([("in", b"news")])
    wait_for(lambda: ours.poll(0.05))
    for _ in range(3):
        ours.poll(0.01)
    ours.send([("pnpgrid", b"end")])
    seen = watcher._session.inbox
    wait_for(lambda: watcher._session.receive(0.05) and ("pnpgrid", b"end") in seen)
    assert seen == [("pnpgrid", b""), ("pnpgrid", b"end")]
    ours.close()
    watcher.close()


def test_the_queue_to_a_frozen_broker_is_bounded(broker):
    ours = connected(broker, "in")
    os.kill(broker.child.pid, signal.SIGSTOP)
    for _ in range(3000):
        ours.send([("out", bytes(10_000))])
    assert ours.overflow > 0
    assert len(ours._session.unsent) < connection.MAX_UNSENT + 10_010
    ours.close()


@pytest.mark.parametrize(
    "odd",
    [b"\x81\x01\x02", b"\x81\x90\x02", b"\xa2\xff\xfe", b"\xd4\xff\x00", b"\xd4\x05\x00"],
    ids=["numbers as keys", "a list as a key", "not UTF-8", "a bad timestamp", "an extension"],
)
def test_an_unknown_key_is_ignored_whatever_it_holds(odd):
    message = m.Command("dgu/1", "p", "a", 7, 48.0, 1.0)
    payload = encode(message)
    with_one_more = bytes([payload[0] + 1]) + payload[1:]
    assert decode(with_one_more + b"\xa1x" + odd) == decode(with_one_more + odd + odd) == message
    for broken in (with_one_more + b"\xa1v" + odd, with_one_more + b"\xa1x" + odd + b"\0"):
        with pytest.raises(DropError, match="malformed"):
            decode(broken)
