"""Baselines with no control in them: a hub sends each of n processes a message, and they echo it.

    python -m benchmarks.echo paho|sockets PORT N ROUNDS [PERIOD]

Prints rounds a second; with a period, the share of answers that missed the next tick.
"""

import multiprocessing
import os
import select
import socket
import sys
import time
from collections.abc import Callable

import paho.mqtt.client as mqtt

SIZE = 170  # bytes, as in a measurement
Send = Callable[[str, bytes], object]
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

    return client.publish, receive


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
        whole = len(pending) - len(pending) % (SIZE + 10)
        taken = [bytes(pending[at + 10 : at + 10 + SIZE]) for at in range(0, whole, SIZE + 10)]
        del pending[:whole]
        return taken

    return lambda name, payload: sock.sendall(header + name.encode() + payload), receive


def agent(kind: str, port: int, number: int, parent: int) -> None:
    send, receive = KINDS[kind](port, f"d/{number:03}")
    send(f"u/{number:03}", bytes(SIZE))
    while os.getppid() == parent:
        for payload in receive(1.0):
            send(f"u/{number:03}", payload)


def hub(kind: str, port: int, count: int, rounds: int, period: float) -> float:
    send, receive = KINDS[kind](port, "u/#")
    receive(0.2)
    for number in range(count):
        arguments = kind, port, number, os.getpid()
        multiprocessing.get_context("spawn").Process(
            target=agent, args=arguments, daemon=True
        ).start()
    ready = 0
    while ready < count:
        ready += len(receive(1.0))
    start, on_time = time.monotonic(), 0
    for tick in range(1, rounds + 1):
        payload, answered = tick.to_bytes(SIZE), 0
        for number in range(count):
            send(f"d/{number:03}", payload)
        while not period and answered < count:
            answered += len(receive(1.0))
        while period:
            left = start + tick * period - time.monotonic()
            answers = receive(max(left, 0.0))
            on_time += answers.count(payload)
            if left <= 0 and not answers:
                break
    return 1 - on_time / (count * rounds) if period else rounds / (time.monotonic() - start)


KINDS = {"paho": with_paho, "sockets": with_sockets}

if __name__ == "__main__":
    print(hub(sys.argv[1], *map(int, sys.argv[2:5]), float([*sys.argv, 0][5])))
