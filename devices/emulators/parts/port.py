"""The far end of a serial port."""

import os
import re
import select
import socket
import sys
import threading
from contextlib import suppress
from typing import Self

from .timing import SerialWire

NO_TERMINALS = not hasattr(os, "openpty")
"""True on Windows."""
POLL_SECONDS = 0.02
"""How soon the thread notices a pulled cable. A choice."""
READ_BYTES = 65536


class EmulatedPort:
    """A pseudo-terminal, or a loopback socket where there is none, served by a thread.

    A subclass answers in `line`, or in `receive` if its protocol is not made of lines.
    With a `wire`, every byte takes its time on the bench's clock.
    """

    _master: int
    _slave: int

    def __init__(self, use_socket: bool = NO_TERMINALS, wire: SerialWire | None = None) -> None:
        self.port = ""
        """What a driver opens."""
        self.silent = False
        """While set, the instrument takes no notice of anything."""
        self.in_transit = 0.0
        """Seconds until the command in hand would have come over a real cable. A moving plate shows that."""
        self._use_socket = use_socket
        self._wire = wire
        self._pending = b""
        self._peer: socket.socket | None = None
        self._stopped = threading.Event()
        self._sending = threading.Lock()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def line(self, text: str) -> None:
        """Act on one command."""

    def receive(self, data: bytes) -> None:
        *lines, self._pending = re.split(rb"[\r\n]", self._pending + data)
        for line in filter(None, lines):
            self.in_transit = self.wire_time(len(line) + 1)
            self.line(line.decode("latin-1"))

    def send(self, data: bytes) -> None:
        """Send a reply for which the driver waits."""
        if self._wire:
            self.carried(self._wire.answer(data))
        self.send_meanwhile(data)

    def wire_time(self, characters: int) -> float:
        return self._wire.seconds(characters) if self._wire else 0.0

    def carried(self, seconds: float) -> None:
        """Take note that the wire has moved the bench's clock on."""

    def send_meanwhile(self, data: bytes) -> None:
        """Send bytes that travel while something else takes the time."""
        with self._sending, suppress(OSError):
            while data and not self._stopped.is_set() and not self.silent:
                if self._peer:
                    data = data[self._peer.send(data) :]
                elif self._use_socket:
                    return
                elif select.select([], [self._master], [], POLL_SECONDS)[1]:
                    with suppress(BlockingIOError):
                        data = data[os.write(self._master, data) :]

    def __enter__(self) -> Self:
        if sys.platform == "win32" or self._use_socket:
            self._server = socket.create_server(("127.0.0.1", 0))
            self.port = f"socket://127.0.0.1:{self._server.getsockname()[1]}"
        else:
            import tty

            # Holding the driver's end open as well keeps this end readable between connections.
            self._master, self._slave = os.openpty()
            tty.setraw(self._slave)
            os.set_blocking(self._master, False)
            self.port = os.ttyname(self._slave)
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.unplug()
        self._thread.join()

    def unplug(self) -> None:
        """Pull the cable."""
        self._stopped.set()

    def _serve(self) -> None:
        try:
            while not self._stopped.is_set():
                readable, _, _ = select.select([self._source()], [], [], POLL_SECONDS)
                if not readable:
                    continue
                data = self._read()
                if data and not self.silent:
                    if self._wire:
                        self._wire.hear(data)
                    self.receive(data)
        finally:
            self._stopped.set()
            with self._sending:
                if self._use_socket:
                    for end in filter(None, (self._peer, self._server)):
                        end.close()
                else:
                    os.close(self._master)
                    os.close(self._slave)

    def _source(self) -> socket.socket | int:
        if self._use_socket:
            return self._peer or self._server
        return self._master

    def _read(self) -> bytes:
        data = b""
        with suppress(OSError):
            if not self._use_socket:
                return os.read(self._master, READ_BYTES)
            if self._peer is None:
                self._peer = self._server.accept()[0]
                self._peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return data
            data = self._peer.recv(READ_BYTES)
        if self._peer and not data:
            self._peer.close()
            self._peer = None
        return data
