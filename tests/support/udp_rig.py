"""A real-time simulator of the paper's grid, as a process that speaks UDP on loopback.

    udp_rig.py LAYOUT ITS_PORT PLANTS_PORT

It imports nothing of pnpgrid. It loses a tenth of the packets in each direction. SIGUSR1 makes it
silent, or lets it speak again. The file rig.log has the values of each packet that it has received.
"""

import signal
import socket
import struct
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from random import Random

import numpy as np
from scipy.linalg import expm

STEP, LIFETIME, LOSS = 1e-3, 300, 0.1
RT, LT = [0.2, 0.3, 0.1, 0.5, 0.4, 0.6], [1.8e-3, 2e-3, 2.2e-3, 3e-3, 1.2e-3, 2.5e-3]
CT = [2.2e-3, 1.9e-3, 1.7e-3, 2.5e-3, 2e-3, 3e-3]
LINES = {(0, 1): 0.05, (0, 2): 0.07, (0, 5): 0.1, (1, 3): 0.04, (2, 3): 0.06, (3, 4): 0.08}
LINES[4, 5] = 0.08


@cache
def transition(plugged_3, plugged_6, load_6):
    """For the state V, I, ∫V dt and u. A load of 0 Ω is none."""
    A, is_plugged = np.zeros((24, 24)), [1, 1, plugged_3, 1, 1, plugged_6]
    for j, r in enumerate([10, 6, 4, 2, 3, load_6 or np.inf]):
        A[j, [j, 6 + j]] = -1 / r / CT[j], 1 / CT[j]
        A[6 + j, [j, 6 + j, 18 + j]] = -1 / LT[j], -RT[j] / LT[j], 1 / LT[j]
        A[12 + j, j] = 1
    for ends, r in LINES.items():
        for a, b in (ends, ends[::-1]) if all(is_plugged[end] for end in ends) else ():
            A[a, [a, b]] += np.array([-1, 1]) / r / CT[a]
    return expm(A * STEP)


def main(layout, own_port, plants_port):
    port = socket.socket(type=socket.SOCK_DGRAM)
    port.bind(("127.0.0.1", int(own_port)))
    port.setblocking(False)
    toggles, rng, x, switches = [], Random(0), np.zeros(24), (0, 0, 0)
    signal.signal(signal.SIGUSR1, lambda *_: toggles.append(1))
    print("ready", flush=True)
    steps, sent, start = 0, 0, time.monotonic()
    with Path("rig.log").open("w", buffering=1) as log:
        while steps * STEP < LIFETIME:
            while steps * STEP < time.monotonic() - start:
                x, steps = transition(*switches) @ x, steps + 1
            with suppress(BlockingIOError, ConnectionError):
                while packet := port.recv(1000):
                    if layout == "opal":
                        _, _, length, *values = struct.unpack("<hih9d", packet)
                        assert length == 72
                    else:
                        values = struct.unpack(">9f", packet)
                    print(*values, file=log)
                    if rng.random() > LOSS:
                        x[18:], switches = values[:6], tuple(values[6:])
            if layout == "opal":
                packet = struct.pack("<hih19d", 1, sent, 152, *x[:18], steps * STEP)
            else:
                packet = struct.pack(">12f", *x[:12])
            sent += 1
            if len(toggles) % 2 == 0 and rng.random() > LOSS:
                port.sendto(packet, ("127.0.0.1", int(plants_port)))
            time.sleep(max(start + steps * STEP - time.monotonic(), 0))


if __name__ == "__main__":
    main(*sys.argv[1:])
