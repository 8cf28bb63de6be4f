"""The dashboard's server, without a browser: its command, its gate, and what it keeps and sends."""

import asyncio
import json
import os
import re
import socket
import struct
from contextlib import ExitStack, suppress
from http.client import HTTPConnection
from math import nan
from urllib.parse import urlsplit

import aiohttp
import pytest
from support import DEADLINE, needs, wait_for, write
from support.deployed import Bundle, slow_trio

from pnpgrid.bus.broker import LOOPBACK
from pnpgrid.bus.errors import BadInputError
from pnpgrid.bus.messages import PLANT, Telemetry
from pnpgrid.lab.dashboard import board as boards
from pnpgrid.lab.dashboard.board import Board, Cursor
from pnpgrid.lab.dashboard.forms import read_form
from pnpgrid.lab.dashboard.server import USUAL_PORT

UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "A" * 22 + "==",
}


def unpack(update):
    """Its head, and the times of its frames."""
    at = 4 + int.from_bytes(update[:4], "little")
    head, times = json.loads(update[4:at]), []
    while at < len(update):
        t, dgus, buses, lines = struct.unpack_from("<d3I", update, at)
        times.append(t)
        at += 20 + 4 * (6 * dgus + buses + lines)
    return head, times


class Served:
    def __init__(self, process):
        process.await_output("is at http://")
        self.process = process
        self.url = urlsplit(re.search(r"is at (\S+)", process.output)[1])

    def fetch(self, path, body=None, **headers):
        connection = HTTPConnection(LOOPBACK, self.url.port, timeout=DEADLINE)
        if body is not None:
            headers = {"Content-Type": "application/json", **headers}
        try:
            connection.request("GET" if body is None else "POST", path, body, headers)
            response = connection.getresponse()
            response.text = "" if response.status == 101 else response.read().decode()
            return response
        finally:
            connection.close()

    def statuses(self, **headers):
        """Of the page, the feed, and a request that is let in and then found invalid."""
        answers = (
            self.fetch("/", **headers),
            self.fetch("/feed", **UPGRADE, **headers),
            self.fetch("/request", "{}", **headers),
        )
        return [answer.status for answer in answers]

    def head(self):
        async def pull():
            url = f"http://{LOOPBACK}:{self.url.port}/feed"
            async with aiohttp.ClientSession() as session, session.ws_connect(url) as feed:
                await feed.send_str("more")
                return await feed.receive_bytes()

        return unpack(asyncio.run(pull()))[0]


ADMITTED = [200, 101, 400]


@pytest.fixture
def serve(spawn, broker):
    def serve(*flags, port=("--port", 0), **options):
        return Served(spawn("dashboard", "--broker", broker.address.url, *port, *flags, **options))

    return serve


def test_other_sites_and_host_names_are_refused(serve, spawn, broker, tmp_path):
    served = serve("--grid=trio")
    port = served.url.port
    assert served.url.hostname == LOOPBACK
    assert served.statuses() == ADMITTED
    assert served.statuses(Host=f"localhost:{port}", Origin=f"http://localhost:{port}") == ADMITTED
    for origin in ("http://other.example", f"http://{LOOPBACK}:{port + 1}", "null"):
        assert served.statuses(Origin=origin) == [403] * 3
    for host in (f"other.example:{port}", "localhost.other.example", "[", ""):
        assert served.statuses(Host=host, Origin=f"http://{host}") == [403] * 3
    assert "frame-ancestors 'none'" in served.fetch("/").headers["Content-Security-Policy"]
    for path in ("/server.py", "/..%2Fcli%2Fdashboard.py"):
        assert served.fetch(path).status == 404
    for body in ("", "[]", "[" * 5000, b"\xff", '{"do": "plug", "dgu": "1", "lines": [7]}'):
        assert json.loads(served.fetch("/request", body).text)["outcome"] == "invalid"

    stop = json.dumps({"do": "stop"})
    assert "nothing was sent" in served.fetch("/request", stop).text  # there is no plant yet
    scenario = write(tmp_path / "trio.toml", slow_trio())
    plant = spawn("plant", scenario, "--broker", broker.address.url, "--wait=forever")
    wait_for(lambda: served.head()["state"] == "live", "the plant")
    assert served.fetch("/request", stop, Origin="http://other.example").status == 403
    assert served.fetch("/request", stop, **{"Content-Type": "text/plain"}).status == 415
    assert plant.poll() is None
    wait_for(lambda: served.fetch("/request", stop).status == 200, "the stop")
    plant.await_output("stopped before it began")

    assert os.getpriority(os.PRIO_PROCESS, served.process.pid) >= min(19, os.nice(0) + 10)
    served.process.terminate()
    served.process.await_status(0)


@pytest.mark.parametrize("exposure", ["--listen=0.0.0.0", "--allow-host=lab.example"])
def test_an_exposed_dashboard_makes_a_token_and_needs_it(serve, exposure):
    served = serve(exposure)
    token = served.url.query.removeprefix("token=")
    assert len(token) > 20
    assert served.statuses() == [401] * 3
    assert served.statuses(Authorization="Bearer wrong") == [401] * 3
    assert served.fetch("/?token=%C3%A9").status == 401
    assert served.statuses(Authorization=f"Bearer {token}") == ADMITTED

    cookie = served.fetch(f"/?token={token}").headers["Set-Cookie"].partition(";")[0]
    assert served.statuses(Cookie=cookie) == ADMITTED
    assert served.statuses(Cookie=cookie, Origin="http://other.example") == [403] * 3
    named = ADMITTED if "lab.example" in exposure else [403] * 3
    assert served.statuses(Cookie=cookie, Host="lab.example") == named


def test_a_given_token_is_not_printed_and_a_taken_default_port_is_passed_over(serve):
    with ExitStack() as stack:
        with suppress(OSError):  # it is taken already
            stack.enter_context(socket.create_server((LOOPBACK, USUAL_PORT)))
        served = serve(port=(), env={**os.environ, "PNPGRID_DASHBOARD_TOKEN": "from-the-outside"})
    assert served.url.port != USUAL_PORT
    assert "from-the-outside" not in served.process.output
    assert served.statuses() == [401] * 3
    assert served.statuses(Authorization="Bearer from-the-outside") == ADMITTED


def test_bad_flags_are_listed_and_a_chosen_port_must_be_free(call, broker, tmp_path):
    command = "dashboard", "--broker", broker.address.url
    (tmp_path / "token").write_text("short\n")
    flags = "--port=http", "--listen=all", "--token-file=token", "--allow-host=lab:80"
    error = call(*command, *flags, status=2).err
    assert "4 problems" in error
    assert all(flag.partition("=")[0] in error for flag in flags)
    assert "No such file" in call(*command, "--token-file=absent", status=2).err
    error = call(*command, "--port", broker.address.port, status=1).err
    assert f"port {broker.address.port}: address already in use" in error


@needs("mosquitto")
def test_it_logs_in_to_a_tls_broker_and_says_when_it_cannot(spawn, tmp_path):
    bundle = Bundle(tmp_path, slow_trio())
    bundle.start_broker(spawn)
    bundle.start(spawn, "plant")
    served = Served(bundle.start(spawn, "operator", "dashboard", "--port=0"))
    refused = Served(bundle.start(spawn, "operator", "dashboard", "--port=0", "--username=nobody"))
    wait_for(lambda: served.head()["state"] == "live", "the plant")
    wait_for(lambda: "it refused us" in refused.head()["text"], "the refusal")


def telemetry(t, plant="first", dgus=1):
    return Telemetry(PLANT, plant, t, *[[48.0] * dgus] * 6, [], [])


def status(*numbers):
    return {"dgus": {"10": {}, "2": {}}, "buses": {}, "journal": [{"n": n} for n in numbers]}


@pytest.fixture
def board():
    board = Board("trio", "mqtt://broker")
    board.last_error = ""
    return board


def test_each_browser_gets_each_thing_once(board):
    early, late = Cursor(), Cursor()
    board.take_telemetry(telemetry(0.1), now=0)
    board.take_status("first", status(1, 2), after=0, asked=0)
    head, times = unpack(board.update(early, now=0))
    assert (head["state"], len(head["entries"]), times) == ("live", 2, [0.1])
    assert [dgu["id"] for dgu in head["status"]["dgus"]] == ["10", "2"]
    assert unpack(board.update(early, now=0)) == ({"state": "live", "text": ""}, [])

    board.take_telemetry(telemetry(0.2), now=0)
    board.take_status("first", status(5), after=board.after, asked=0)
    for cursor, numbers, expected in ((early, [5], [0.2]), (late, [1, 2, 5], [0.1, 0.2])):
        head, times = unpack(board.update(cursor, now=0))
        assert ([entry["n"] for entry in head["entries"]], times) == (numbers, expected)


def test_a_late_browser_gets_the_recent_power_and_charge(board):
    def take(t, plant="first"):
        dgus = {"a": {"power": -t, "soc": 0.5}, "b": {"power": t, "soc": None}}
        board.take_status(plant, {**status(), "running": True, "t": t, "dgus": dgus}, 0, asked=0)

    def readings():
        return unpack(board.update(cursor, now=0))[0]["readings"]

    cursor = Cursor()
    for t in range(boards.MOST_READINGS + 5):
        take(t)
    first, *others = readings()
    assert first == {"t": 5, "power": [-5, 5], "available": [], "soc": [0.5, None]}
    assert len(others) == boards.MOST_READINGS - 1
    take(1000)
    assert [reading["t"] for reading in readings()] == [1000]
    take(1, "second")
    assert [reading["t"] for reading in readings()] == [1]


def test_a_new_run_starts_afresh_and_loses_no_early_entry(board):
    cursor = Cursor()
    board.take_telemetry(telemetry(9.0), now=0)
    board.take_status("first", status(7), after=0, asked=0)
    board.update(cursor, now=0)
    board.take_status("second", status(8), after=7, asked=0)
    assert board.after == 0
    board.take_telemetry(telemetry(0.1, "second"), now=0)
    board.take_status("second", status(1, 8), after=0, asked=0)
    head, times = unpack(board.update(cursor, now=0))
    assert ("reset" in head, len(head["entries"]), times) == (True, 2, [0.1])


@pytest.mark.parametrize("dgus", [1, 2000])
def test_the_history_is_bounded_and_keeps_the_newest(board, dgus):
    count = 2 * boards.MOST_FRAMES if dgus == 1 else 300
    for tick in range(count):
        board.take_telemetry(telemetry(float(tick), dgus=dgus), now=0)
    update = board.update(Cursor(), now=0)
    times = unpack(update)[1]
    assert times[-1] == count - 1
    assert len(times) <= boards.MOST_FRAMES
    assert len(update) < boards.MOST_BYTES + 1000


def test_extremes_go_only_to_a_browser_that_asks_for_them(board):
    board.take_telemetry(telemetry(0.1)._replace(I_min=[-3.0], I_max=[60.0]), now=0)
    plain, full = (board.update(Cursor(), now=0, extremes=wanted) for wanted in (False, True))
    assert full.startswith(plain)
    assert struct.unpack("<4fI", full[len(plain) :]) == (-3, 60, 48, 48, 0)  # an older plant's u


def test_a_backlog_or_a_broken_status_is_not_live(board):
    board.take_telemetry(telemetry(0.1), now=60)
    board.take_status("first", status(), after=0, asked=0)  # read a minute after it was asked for
    assert board.state(now=60)[0] == "plant"
    for broken in (None, {}, {**status(), "t": nan}, {**status(), "dgus": [1]}, status("one")):
        board.take_status("first", broken, after=0, asked=60)
    assert board.state(now=60)[0] == "plant"
    board.take_status("first", status(), after=0, asked=60)
    assert board.state(now=60)[0] == "live"
    assert board.state(now=63) == ("plant", "the plant is silent")


def test_a_newcomer_is_read_like_a_scenarios_dgu():
    typed = {"do": "add", "dgu": " 7", "rt": "0,2", "lt": "1.8 mH", "ct": "2.2", "vref": "48"}
    do, args, (warning,) = read_form({**typed, "vdc": " "}, taken=())
    assert (do, args["dgu"]) == ("start", "7")
    assert args["unit"] == {"rt": 0.2, "lt": 1.8e-3, "ct": 2.2, "vref": 48, "vdc": 96}
    assert 'for mF, write "2.2 mF"' in warning
    with pytest.raises(BadInputError, match="3 problems") as caught:
        read_form({**typed, "lt": "2 mF", "vdc": "40 V"}, taken={"7"})
    assert "is a capacitance" in str(caught.value)
    assert "needs vdc (40 V) above vref" in str(caught.value)
