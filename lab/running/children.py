"""Child processes that cannot outlive this process, and an orderly stop on signals."""

import ctypes
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, Self

from pnpgrid.bus.address import Address
from pnpgrid.bus.broker import APPARMOR_HINT, LOOPBACK, broker_command, choose_kind, claim_port
from pnpgrid.bus.errors import RunError

PNPGRID = (sys.executable, "-P", "-m", "pnpgrid.lab")
GRACE = 5.0  # s between asking a child to end and killing it
BROKER_START = 20.0  # s that a broker may take to start listening
SIGNALLED = threading.Event()  # set when a signal has told this process to end

_STDERR = 2  # the file descriptor
_ERROR_TAIL = 2000  # bytes at the end of a child's standard error that may say why it ended
_PR_SET_PDEATHSIG = 1  # prctl's option for the signal that a process gets when its parent dies
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


@contextmanager
def stop_signals(stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` on Ctrl-C, on SIGTERM or when the terminal closes, while the block lasts."""

    def handle(*_: object) -> None:
        SIGNALLED.set()
        stop()

    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # nohup ignores it on purpose
        numbers.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        numbers = []  # only the main thread may set handlers
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def die_with(parent: int) -> None:
    """Have Linux kill the calling process when its parent dies, even by `kill -9`.

    A new child calls this, with the process id of its parent.
    """
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:  # the parent has died already
        os._exit(1)


class Child:
    """A child process. Its standard error is kept in a file, to explain a failure."""

    def __init__(
        self, command: Sequence[str], environment: Mapping[str, str], *, piped: bool = False
    ) -> None:
        """Start the command, with `environment` added to this process's variables.

        With `piped`, the caller reads the child's output from `stdout`. Otherwise that output goes
        to this process's standard error.
        """
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `reap`)
        self._process = subprocess.Popen(
            command,
            env={**os.environ, **environment},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE if piped else _STDERR,
            stderr=self._errors,
            process_group=0,  # Ctrl-C reaches only this process, which ends the run in order
            preexec_fn=partial(die_with, os.getpid()),  # noqa: PLW1509 (it takes no lock)
        )
        self.pid = self._process.pid
        self.stdout: IO[bytes] | None = self._process.stdout

    @property
    def status(self) -> int | None:
        """Return the exit status: None while it runs, and negative if a signal ended it."""
        return self._process.poll()

    def wait(self, patience: float = GRACE) -> int | None:
        """Wait up to `patience` seconds for the child to end, and return `status`."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(patience)
        return self.status

    def exit_reason(self) -> str:
        """Return why the child ended: a signal, its last error message, or its exit status."""
        status = self.status or 0
        if status < 0:
            return f"it was ended by {signal.Signals(-status).name}"
        size = os.fstat(self._errors.fileno()).st_size
        tail = os.pread(self._errors.fileno(), _ERROR_TAIL, max(0, size - _ERROR_TAIL))
        text = tail.decode(errors="replace")
        if "pnpgrid: " in text:
            return text.rpartition("pnpgrid: ")[2].strip()
        return text.strip().rpartition("\n")[2] or f"it ended with status {status}"

    def terminate(self) -> None:
        """Ask the child to end, without waiting for it."""
        self._process.terminate()
        self._process.send_signal(
            signal.SIGCONT
        )  # a suspended process must continue before it can end

    def kill_and_close(self, grace: float = 0.0) -> None:
        """Wait up to `grace` seconds for the child to end, then kill it and close its files."""
        self.wait(grace)
        self._process.kill()
        self._process.wait()
        self._errors.close()
        if self.stdout:
            self.stdout.close()


def end_all(children: Sequence[Child]) -> None:
    """Ask the children to end, and kill those that are still running after GRACE seconds."""
    deadline = time.monotonic() + GRACE
    for child in children:
        child.terminate()
    for child in children:
        child.kill_and_close(max(0.0, deadline - time.monotonic()))


class Broker:
    """A broker without passwords in a child process, which runs while the `with` block lasts."""

    def __init__(self, kind: str | None = None, host: str = LOOPBACK, port: int = 0) -> None:
        """Choose the broker and its port. Port 0 picks a free one.

        Without a `kind`, the embedded broker is used if Mosquitto is missing or fails to start.
        """
        self.kind = choose_kind(kind)
        self.warnings: list[str] = []
        self._may_fall_back = kind is None and self.kind == "mosquitto"
        self._listen = host
        self.address = Address(LOOPBACK if host == "0.0.0.0" else host, claim_port(host, port))
        self.child: Child

    def __enter__(self) -> Self:
        try:
            self.start()
        except RunError as error:
            if not self._may_fall_back:
                raise
            self.kind = "iotcore"
            self.warnings.append(f"{error}; using the embedded broker instead")
            self.start()
        return self

    def __exit__(self, *_: Any) -> None:
        end_all([self.child])

    def start(self) -> None:
        """Start the broker's process, and wait until it listens. Raise RunError if it fails."""
        address = self.address
        with tempfile.TemporaryDirectory() as folder:
            command = broker_command(self.kind, self._listen, address.port, Path(folder))
            try:
                self.child = Child(command, {})
            except OSError as error:
                raise RunError(f"{self.kind} cannot be started: {error.strerror}") from None
            deadline = time.monotonic() + BROKER_START
            while self.child.status is None and time.monotonic() < deadline:
                with suppress(OSError), socket.create_connection((address.host, address.port), 1):
                    return
                time.sleep(0.01)
        cause = "it does not listen" if self.child.status is None else self.child.exit_reason()
        self.child.kill_and_close()
        if self.kind == "mosquitto" and "config" in cause:
            cause = f"{cause.rstrip('.')} ({APPARMOR_HINT})"
        raise RunError(f"{self.kind} did not start on port {address.port}: {cause}")
