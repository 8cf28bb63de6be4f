"""Baselines with no control in them: a hub sends each of n processes a message, and they echo it.

    python -m benchmarks.echo paho|sockets PORT N ROUNDS [PERIOD BROKER_PID]

Prints rounds a second; with a period, the share of answers that missed the next tick.
They have pnpgrid's advantages: two ticks at a time in lockstep, and its awake cores in real time.
"""

import ast
import multiprocessing
import os
import select
import socket
import sys
import time
from collections.abc import Callable

import paho.mqtt.client as mqtt

SIZE = 170  # bytes, as in a measurement
Send = Callable[[list[tuple[str, bytes]]], object]
Receive = Callable[[float], list[bytes]]


def with_paho(port: int, topic: str) -> tuple[Send, Receive]:
    """paho on its fastest setting: driven from our own select loop, without Nagle's delay."""
    client, inbox = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), []
    client.on_message = lambda _client, _data, message: inbox.append(message.payload)
    client.connect("127.0.0.1", port, keepalive=3600)
    sock = client.socket()
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe(topic)

    def receive(timeout: float) -> list[bytes]:
        if select.select([sock], [], [], timeout)[0]:
            client.loop_read()
        taken, inbox[:] = inbox[:], []
        return taken

    return lambda packets: [client.publish(*packet) for packet in packets], receive


def with_sockets(port: int, topic: str) -> tuple[Send, Receive]:
    """Just enough MQTT for topics of five letters and payloads of SIZE bytes."""
    sock, pending = socket.create_connection(("127.0.0.1", port)), bytearray()
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.sendall(b"\x10\x0c\0\4MQTT\4\2\0\0\0\0")
    sock.recv(4, socket.MSG_WAITALL)
    sock.sendall(bytes([0x82, 5 + len(topic), 0, 1, 0, len(topic)]) + topic.encode() + b"\0")
    sock.recv(5, socket.MSG_WAITALL)
    header = bytes([0x30, (SIZE + 7) % 128 + 128, (SIZE + 7) // 128, 0, 5])

    def receive(timeout: float) -> list[bytes]:
        if select.select([sock], [], [], timeout)[0]:
            pending.extend(sock.recv(65536))
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, topic == "u/#")
        whole = len(pending) - len(pending) % (SIZE + 10)
        taken = [bytes(pending[at + 10 : at + 10 + SIZE]) for at in range(0, whole, SIZE + 10)]
        del pending[:whole]
        return taken

    def send(packets: list[tuple[str, bytes]]) -> None:
        sock.sendall(b"".join([header + name.encode() + payload for name, payload in packets]))

    return send, receive


def agent(kind: str, port: int, number: int, parent: int) -> None:
    (send, receive), up = KINDS[kind](port, f"d/{number:03}"), f"u/{number:03}"
    send([(up, bytes(SIZE))])
    while os.getppid() == parent:
        if payloads := receive(1.0):
            send([(up, payload) for payload in payloads])


def _lockstep(send: Send, receive: Receive, topics: list[str], rounds: int) -> float:
    start = time.monotonic()
    for tick in range(0, rounds, 2):
        send([(topic, (tick + k).to_bytes(SIZE)) for topic in topics for k in (0, 1)])
        answered = 0
        while answered < 2 * len(topics):
            answered += len(receive(1.0))
    return rounds / (time.monotonic() - start)


def _paced(send: Send, receive: Receive, topics: list[str], rounds: int, period: float) -> float:
    start, on_time = time.monotonic(), 0
    for tick in range(1, rounds + 1):
        payload, due = tick.to_bytes(SIZE), start + tick * period
        send([(topic, payload) for topic in topics])
        time.sleep(max(due - period / 4 - time.monotonic(), 0.0))  # as the plant does
        while True:
            left = due - time.monotonic()
            on_time += (answers := receive(max(left, 0.0))).count(payload)
            if left <= 0 and not answers:
                break
    return 1 - on_time / (len(topics) * rounds)


def hub(kind: str, port: int, count: int, rounds: int, period: float = 0, broker: int = 0) -> float:
    from pnpgrid.lab.running.affinity import AwakeCores  # noqa: PLC0415 (not in agents)
    from pnpgrid.plant.process import SETTLE  # noqa: PLC0415

    (send, receive), context = KINDS[kind](port, "u/#"), multiprocessing.get_context("spawn")
    receive(0.2)
    arguments = [(kind, port, number, os.getpid()) for number in range(count)]
    agents = [context.Process(target=agent, args=own, daemon=True) for own in arguments]
    for process in agents:
        process.start()
    ready, topics = 0, [f"d/{number:03}" for number in range(count)]
    while ready < count:
        ready += len(receive(1.0))
    if not period:
        return _lockstep(send, receive, topics, rounds)
    cores = AwakeCores()
    try:
        cores.claim(os.getpid(), broker, [process.pid for process in agents], period)
        time.sleep(SETTLE)
        return _paced(send, receive, topics, rounds, period)
    finally:
        cores.release()


KINDS = {"paho": with_paho, "sockets": with_sockets}

if __name__ == "__main__":
    print(hub(sys.argv[1], *map(ast.literal_eval, sys.argv[2:])))
