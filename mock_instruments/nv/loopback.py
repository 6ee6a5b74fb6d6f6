"""Serving an instrument whose client knows only fixed port numbers.

All of 127.0.0.0/8 is loopback on Linux and Windows, so each mock takes an address of its own.
"""

import contextlib
import secrets
import select
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager

Handler = Callable[[socket.socket], object]

_TRIES = 8


@contextmanager
def own_address(handlers: Mapping[int, Handler]) -> Iterator[str]:
    """Give each connection to a port's handler, in a thread. Yields the address."""
    with ExitStack() as cleanup:
        listeners = _listen(list(handlers), cleanup)
        bell, ringer = (cleanup.enter_context(each) for each in socket.socketpair())
        thread = threading.Thread(target=_accept, args=[listeners, handlers, bell], daemon=True)
        thread.start()
        cleanup.callback(thread.join)
        cleanup.callback(ringer.send, b"!")
        yield listeners[0].getsockname()[0]


def _listen(ports: list[int], cleanup: ExitStack) -> list[socket.socket]:
    # Not from the bench's seed, which two mocks may share. macOS has only the last address.
    drawn = [[1 + secrets.randbelow(254) for _ in range(3)] for _ in range(_TRIES)]
    for address in [*("127.{}.{}.{}".format(*each) for each in drawn), "127.0.0.1"]:
        with contextlib.suppress(OSError), ExitStack() as bound:
            listeners = [bound.enter_context(socket.create_server((address, p))) for p in ports]
            cleanup.push(bound.pop_all())
            return listeners
    raise OSError(
        f"The mock needs ports {' and '.join(map(str, ports))} on a loopback address, and none "
        "has them free; stop the program that listens on them."
    )


def _accept(
    listeners: list[socket.socket], handlers: Mapping[int, Handler], bell: socket.socket
) -> None:
    clients: dict[threading.Thread, socket.socket] = {}
    while bell not in (ready := select.select([bell, *listeners], [], [])[0]):
        clients = {thread: client for thread, client in clients.items() if thread.is_alive()}
        with contextlib.suppress(OSError):  # the client has left already
            client, _ = ready[0].accept()
            handler = handlers[ready[0].getsockname()[1]]
            thread = threading.Thread(target=_attend, args=[client, handler], daemon=True)
            clients[thread] = client
            thread.start()
    for thread, client in clients.items():
        with contextlib.suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)
        thread.join()


def _attend(client: socket.socket, handler: Handler) -> None:
    with client, contextlib.suppress(OSError):
        handler(client)
