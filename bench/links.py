"""Six nodes in network namespaces, each behind a link of 100 Mbit/s. It needs root.

A delayed link is two TUN devices with a relay between them, since not every kernel has netem.
"""

import fcntl
import os
import select
import struct
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from rig import run

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


def tun(stack: ExitStack, name: str, space: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    stack.callback(os.close, device)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", name.encode(), IFF_TUN | IFF_NO_PI))
    # Large packets keep the relay's own work small.
    run("ip", "link", "set", name, "mtu", 9000, "netns", space)
    return device


def relay(peers: dict[int, int], delay: float, stop: threading.Event) -> None:
    queue: deque[tuple[float, int, bytes]] = deque()
    while not stop.is_set():
        wait = max(queue[0][0] - time.monotonic(), 0) if queue else 0.1
        for device in select.select(list(peers), [], [], wait)[0]:
            queue.append((time.monotonic() + delay, peers[device], os.read(device, 1 << 16)))
        while queue and queue[0][0] <= time.monotonic():
            _, device, packet = queue.popleft()
            with suppress(OSError):
                os.write(device, packet)


@contextmanager
def network(round_trip: float) -> Iterator[tuple[list[str], list[str]]]:
    """Gives the nodes' addresses, and the namespaces, of which the client's is first."""
    spaces = [f"staircase-{os.getpid()}-{i}" for i in range(7)]
    peers: dict[int, int] = {}
    with ExitStack() as stack:
        for space in spaces:
            run("ip", "netns", "add", space)
            stack.callback(run, "ip", "netns", "delete", space)
            run("ip", "-n", space, "link", "set", "lo", "up")
        for i in range(1, 7):
            near, far = f"sc{os.getpid()}n{i}", f"sc{os.getpid()}f{i}"
            if round_trip:
                a, b = tun(stack, near, spaces[0]), tun(stack, far, spaces[i])
                peers |= {a: b, b: a}
            else:
                run(
                    "ip",
                    "-n",
                    spaces[0],
                    "link",
                    "add",
                    near,
                    "type",
                    "veth",
                    "peer",
                    far,
                    "netns",
                    spaces[i],
                )
            for space, device, end in [(spaces[0], near, 1), (spaces[i], far, 2)]:
                run("ip", "-n", space, "address", "add", f"10.77.{i}.{end}/24", "dev", device)
                run("ip", "-n", space, "link", "set", device, "up")
            limit = ["tbf", "rate", "100mbit", "burst", "128k", "latency", "100ms"]
            run("tc", "-n", spaces[i], "qdisc", "add", "dev", far, "root", *limit)
        stop = threading.Event()
        thread = threading.Thread(target=relay, args=(peers, round_trip / 2, stop))
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.set)
        yield [f"10.77.{i}.2" for i in range(1, 7)], spaces
