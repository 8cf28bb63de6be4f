"""An agent written from docs/protocol.md alone. It imports nothing of pnpgrid.

python foreign_agent.py HOST PORT GRID ID
"""

import secrets
import socket
import sys
import time

import msgpack
import paho.mqtt.client as mqtt

RT, LT, CT, VREF, VDC, MAX_AGE = 0.2, 0.0018, 0.0022, 48, 100, 0.1
K3 = 0.8 / (MAX_AGE + 0.2 * LT / RT)
K2 = -K3 * LT

host, port, grid, dgu = sys.argv[1:]
root, incarnation = f"pnpgrid/{grid}", secrets.token_hex(6)
sigma = last = None
v = 0.0


def send(kind, **fields):
    message = {"protocol": 1, "type": kind, "sender": f"dgu/{dgu}", **fields}
    client.publish(f"{root}/dgu/{dgu}/up", msgpack.packb(message))


def on_message(_client, _userdata, packet):
    global sigma, last, v  # noqa: PLW0603
    now = msgpack.unpackb(packet.payload)
    if now["type"] == "sigma":
        sigma = now
    elif now["agent"] != incarnation:
        return
    elif now["type"] == "verdict" and now["outcome"] != "accepted":
        sys.exit(now["reason"])
    elif now["type"] == "measurement":
        if last is None or now["held"]:
            u = now["u"]
        else:
            dt = (now["tick"] - last["tick"]) * sigma["period"]
            v += (now["vref"] or VREF) * dt - (now["V_integral"] - last["V_integral"])
            u = min(max(K2 * now["I"] + K3 * v, 0), VDC)
        v, last = (u - K2 * now["I"]) / K3, now
        send("command", plant=now["plant"], agent=incarnation, tick=now["tick"], u=u)


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_message = on_message
client.connect(host, int(port))
client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
client.subscribe([(f"{root}/sigma", 0), (f"{root}/dgu/{dgu}/down", 0)])
heartbeat = 0.0
while client.loop(0.1) == mqtt.MQTT_ERR_SUCCESS:
    if sigma and time.monotonic() > heartbeat:
        heartbeat = time.monotonic() + 1
        plate = {"rt": RT, "lt": LT, "ct": CT, "vref": VREF, "vdc": VDC, "max_age": MAX_AGE}
        send(
            "join",
            plant=sigma["plant"],
            agent=incarnation,
            sigma=sigma["sigma"],
            gains=[0, K2, K3],
            **plate,
        )
