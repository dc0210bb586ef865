"""A Channel Access server, and a client for it alone, that never leave 127.0.0.1."""

import asyncio
import logging
import os
import socket
import threading
from contextlib import ExitStack, suppress
from types import SimpleNamespace
from typing import Any, Self
from unittest.mock import patch

import caproto
from caproto.asyncio.server import Context as Server
from caproto.threading.client import Context as Client
from caproto.threading.client import SharedBroadcaster
from ophyd import _caproto_shim as shim
from ophyd._dispatch import EventDispatcher

from ....masks import InstrumentError

HOST = "127.0.0.1"
STANDARD_SERVER_PORT = 5064
STANDARD_BEACON_PORT = 5065
# Choices, which only bound a wait or a search.
PORT_ATTEMPTS = 100
START_SECONDS = 10
POLL_SECONDS = 0.02
_ENVIRONMENT = threading.Lock()


def _environment(server_port: int, beacon_port: int) -> dict[str, str]:
    kept = {key: value for key, value in os.environ.items() if not key.startswith("EPICS_")}
    return kept | {
        "EPICS_CAS_INTF_ADDR_LIST": HOST,
        "EPICS_CA_ADDR_LIST": HOST,
        "EPICS_CAS_BEACON_ADDR_LIST": HOST,
        "EPICS_CA_AUTO_ADDR_LIST": "NO",
        "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_CA_SERVER_PORT": str(server_port),
        "EPICS_CAS_SERVER_PORT": str(server_port),
        "EPICS_CA_REPEATER_PORT": str(beacon_port),
        "EPICS_CAS_BEACON_PORT": str(beacon_port),
    }


def _check_confined() -> None:
    sent_to = (*caproto.get_client_address_list(), *caproto.get_beacon_address_list())
    hosts = {*(host for host, _ in sent_to), *caproto.get_server_address_list(), caproto.get_local_address()}
    if hosts != {HOST}:
        raise InstrumentError(
            f"the EPICS emulator stays on {HOST}, but caproto would also use "
            f"{', '.join(sorted(hosts - {HOST}))}, as it does when netifaces is installed. "
            "Use an environment without netifaces, or --dry-run."
        )


class _LoopbackSocket(socket.socket):
    def __init__(self) -> None:
        super().__init__(socket.AF_INET, socket.SOCK_DGRAM)

    def bind(self, address: Any) -> None:
        super().bind((HOST, address[1]))


def _free_port() -> int:
    """A port that is free for both searches (UDP) and connections (TCP)."""
    for _ in range(PORT_ATTEMPTS):
        with socket.socket() as tcp, _LoopbackSocket() as udp, suppress(OSError):
            tcp.bind((HOST, 0))
            udp.bind(tcp.getsockname())
            return tcp.getsockname()[1]
    raise InstrumentError(f"the EPICS emulator found no free port on {HOST}.")


class _Searcher(SharedBroadcaster):
    """Asks one server. The stock class binds every interface, and reads the environment at each search."""

    def __init__(self) -> None:
        self.gone = False
        with patch.object(caproto, "bcast_socket", _LoopbackSocket):
            super().__init__()

    def disconnect(self, *, wait: bool = False) -> None:
        """By default the stock class waits for its threads, which take over a second to notice."""
        super().disconnect(wait=wait)

    def send(self, *commands: Any) -> None:
        with suppress(OSError):
            if (udp := self.udp_sock) and not self.gone:
                udp.sendto(self.broadcaster.send(*commands), (HOST, self.ca_server_port))


class LoopbackIoc:
    """Serves `pvs` from a thread. `control_layer` takes the place of ophyd's, whichever that is."""

    def __init__(self) -> None:
        self.pvs: dict[str, Any] = {}
        self.silent = False
        """While set, no read or write is answered."""
        self._searcher: _Searcher | None = None
        self._ready = threading.Event()
        self._unplugged = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)

    def __enter__(self) -> Self:
        with _ENVIRONMENT, ExitStack() as stack:
            # Finding free ports takes sockets, so the addresses are first checked with the default ones.
            standard = _environment(STANDARD_SERVER_PORT, STANDARD_BEACON_PORT)
            with patch.dict(os.environ, standard, clear=True):
                _check_confined()
            quiet = logging.NullHandler()
            logger = logging.getLogger("caproto")
            logger.addHandler(quiet)
            stack.callback(logger.removeHandler, quiet)
            sink = stack.enter_context(_LoopbackSocket())
            sink.bind((HOST, 0))
            with patch.dict(os.environ, _environment(_free_port(), sink.getsockname()[1]), clear=True):
                _check_confined()
                self._thread.start()
                stack.callback(self.unplug)
                if not self._ready.wait(START_SECONDS):
                    raise InstrumentError(f"the EPICS emulator did not start within {START_SECONDS} s.")
                self._searcher = _Searcher()
                self.client = Client(self._searcher)
                stack.callback(self.client.disconnect, wait=False)
            self._stack = stack.pop_all()
        # The shim's own set-up would open a client on every interface, so it is given only its threads.
        shim._dispatcher = shim._dispatcher or EventDispatcher(context=None, logger=shim.module_logger)
        self.control_layer = SimpleNamespace(
            name="caproto",
            get_pv=self._get_pv,
            release_pvs=shim.release_pvs,
            thread_class=shim.thread_class,
            get_dispatcher=shim.get_dispatcher,
        )
        return self

    def _get_pv(self, name: str, **options: Any) -> Any:
        pv: Any = shim.PV(name, context=self.client, **options)
        pv._reference_count = 0
        return pv

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def unplug(self) -> None:
        """Stop the IOC and drop its connections."""
        if searcher := self._searcher:
            # A client that remembers the address dials it again, and its thread dies of the refusal.
            searcher.gone = True
            searcher.search_results.clear()
        self._unplugged.set()
        self._thread.join()

    async def _serve(self) -> None:
        async def started(_: Any) -> None:
            for listener in server.tcp_sockets.values():
                # Connections inherit this. Without it, each monitor update waits for a delayed ACK.
                listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._ready.set()

        self.server = server = Server(self.pvs, [HOST])
        running = asyncio.create_task(server.run(startup_hook=started))
        while not (self._unplugged.is_set() or running.done()):
            await asyncio.sleep(POLL_SECONDS)
        for circuit in list(server.circuits):
            circuit.client.close()
        await asyncio.sleep(POLL_SECONDS)
        running.cancel()
        await asyncio.gather(running, return_exceptions=True)
