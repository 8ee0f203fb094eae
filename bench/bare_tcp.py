"""What six plain TCP streams carry between the home and the nodes, for comparison."""

import selectors
import socket
import time
from contextlib import ExitStack, suppress
from typing import Literal

from links import HOME, NODES, Network, address, entered

Direction = Literal["up", "down"]


def mbit_per_second(network: Network, direction: Direction, seconds: float) -> list[float]:
    """Of each stream. All send as fast as they can, and the receivers count what arrives."""
    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())
        for node in NODES:
            with entered(network.spaces[node]):
                listener = stack.enter_context(socket.create_server((address(node), 0)))
            with entered(network.spaces[HOME]):
                near = stack.enter_context(socket.create_connection(listener.getsockname(), 30))
            listener.settimeout(30)
            far = stack.enter_context(listener.accept()[0])
            sender, receiver = (near, far) if direction == "up" else (far, near)
            for end, event in [(sender, selectors.EVENT_WRITE), (receiver, selectors.EVENT_READ)]:
                end.setblocking(False)
                # Closing then drops what is unsent, which would slow the next measurement.
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, (1).to_bytes(8, "little"))
                selector.register(end, event, (node, end))

        buffer = bytearray(1 << 18)
        received = dict.fromkeys(NODES, 0)
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            for key, event in selector.select(0.1):
                node, end = key.data
                with suppress(BlockingIOError):
                    if event == selectors.EVENT_WRITE:
                        end.send(buffer)
                    else:
                        received[node] += end.recv_into(buffer)
            # Fewer and larger reads leave the processors to the other cases.
            time.sleep(0.002)
    return [count * 8 / seconds / 1e6 for count in received.values()]
