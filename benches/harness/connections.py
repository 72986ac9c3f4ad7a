"""Connections that stay open after one request: their memory, and their share among workers."""

import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .lab import Server, bearer, connect
from .load import CONNECTIONS, PATH, footprint
from .model import Figures, Runner, Stage
from .sides import FEW_TOKENS, checked
from .tokens import minted
from .turns import unbroken
from .usage import resident_mb

ESTABLISHED = "01"


def idle(stage: Stage, count: int) -> Runner:
    server = checked(stage)

    def round_(seconds: int) -> Figures:
        before = resident_mb(server.process.pid)
        with _held(server, count):
            time.sleep(seconds)
            figures = footprint(server)
            if (still_open := len(_sockets(server))) != count:
                raise server.failure(f"kept {still_open} of {count} connections open")
        return figures | {"connection_kb": (figures["resident_mb"] - before) * 1e3 / count}

    return Runner(server, unbroken(round_))


def share_of_busiest(server: Server) -> Figures:
    """Each worker has an epoll set of its own, which the kernel lists."""
    with _held(server, CONNECTIONS):
        sockets, shares = _sockets(server), set()
        for file in Path(f"/proc/{server.process.pid}/fdinfo").iterdir():
            with suppress(FileNotFoundError):
                watched = re.findall(r"^tfd:.* ino:(\w+)", file.read_text(), re.MULTILINE)
                shares.add(frozenset(int(inode, 16) for inode in watched) & sockets)
    if sum(map(len, shares)) != CONNECTIONS:
        raise server.failure(f"its workers watch {list(map(len, shares))} connections")
    return {"busiest_connections": max(map(len, shares))}


@contextmanager
def _held(server: Server, count: int) -> Iterator[None]:
    # One token for all, so that the token cache adds nothing.
    headers = bearer(minted(FEW_TOKENS)[0])
    with ExitStack() as stack:
        for _ in range(count):
            connection = stack.enter_context(connect(server.port))
            connection.request("GET", PATH, headers=headers)
            response = connection.getresponse()
            response.read()
            if response.status != 200:
                raise server.failure(f"a connection's request got {response.status}")
        yield


def _sockets(server: Server) -> frozenset[int]:
    """The inodes of its clients' connections."""
    rows = map(str.split, Path("/proc/net/tcp").read_text().splitlines())
    port = f":{server.port:04X}"
    return frozenset(int(r[9]) for r in rows if r[1].endswith(port) and r[3] == ESTABLISHED)
