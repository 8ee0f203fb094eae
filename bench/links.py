"""A home and six sites in network namespaces, joined by a router. It needs root.

                         ┌── node 1, at 10.77.1.2
    home ──── router ────┤   …
                         └── node 6, at 10.77.6.2

The dealer, the gateway and the command run at home. No link leads out of these namespaces.

Rates are limited in the router, as a modem does it: a sender's kernel would otherwise see its own
queue, and keep it short. Delay and loss are added to the home's link by a relay between two TUN
devices, since not every kernel has netem.
"""

import ctypes
import fcntl
import json
import multiprocessing
import os
import random
import secrets
import select
import struct
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field

from rig import Word, run

NODES = range(1, 7)
HOME = 0

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
CLONE_NEWNET = 0x40000000

ETHERNET_HEADER = 14
# With TCP's timestamps.
IP_AND_TCP_HEADERS = 52


@dataclass(frozen=True)
class Route:
    """What lies between the home and every node, whatever the rate."""

    # In seconds.
    round_trip: float = 0
    # The part of the packets that is lost, in each direction.
    loss: float = 0
    # TCP's congestion control, if not the kernel's default.
    congestion: str | None = None
    mtu: int = 1500

    @property
    def is_relayed(self) -> bool:
        return bool(self.round_trip or self.loss)


def address(host: int) -> str:
    return f"10.77.{host}.2"


def ip(space: str, command: str) -> str:
    return run("ip", "-n", space, *command.split())


@contextmanager
def entered(space: str) -> Iterator[None]:
    """Sockets and devices that this thread makes meanwhile belong to the namespace."""

    def enter(descriptor: int) -> None:
        if ctypes.CDLL(None, use_errno=True).setns(descriptor, CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), f"cannot enter or leave {space}")

    with open("/proc/thread-self/ns/net") as own, open(f"/run/netns/{space}") as other:
        enter(other.fileno())
        try:
            yield
        finally:
            enter(own.fileno())


@dataclass
class Network:
    router: str
    # The home's comes first, so a node's number is its place.
    spaces: list[str]
    route: Route
    limited: list[int] = field(default_factory=list)

    @property
    def hosts(self) -> list[str]:
        return [address(node) for node in NODES]

    def inside(self, host: int) -> list[Word]:
        return ["ip", "netns", "exec", self.spaces[host]]

    def limit(self, host: int, mbit: float, queue: float = 0.1) -> None:
        """Limits a host's link in both directions, each with a queue of so many seconds."""
        frame = self.route.mtu + ETHERNET_HEADER
        # Four milliseconds' worth, so that a late timer costs the link nothing.
        burst = max(2 * frame, int(mbit * 1e6 / 8 * 0.004))
        bucket = f"root tbf rate {mbit * 1000:.0f}kbit burst {burst} latency {queue * 1000:.0f}ms"
        port, inbound = f"port{host}", f"from{host}"
        # Only what leaves a device can be queued, so what comes in is made to leave another.
        ip(self.router, f"link add {inbound} up qlen 4096 mtu {self.route.mtu} type ifb")
        for command in [
            f"qdisc add dev {port} {bucket}",
            f"qdisc add dev {inbound} {bucket}",
            f"qdisc add dev {port} ingress",
            f"filter add dev {port} ingress u32 match u32 0 0 action mirred egress redirect dev {inbound}",
        ]:
            run("tc", "-n", self.router, *command.split())
        # A sender could otherwise hand over 64 KiB at once, which is more than a short queue holds.
        for space in self.spaces if host == HOME else [self.spaces[host]]:
            ip(space, f"link set wire gso_max_segs {burst // frame}")
        self.limited.append(host)

    def unlimit(self) -> None:
        while self.limited:
            host = self.limited.pop()
            for queue in ["root", "ingress"]:
                run("tc", "-n", self.router, "qdisc", "delete", "dev", f"port{host}", queue)
            ip(self.router, f"link delete from{host}")

    def delivered(self, host: int) -> int:
        """The bytes that TCP has carried to a host: with TLS and gRPC, without packets' headers."""
        received = json.loads(ip(self.spaces[host], "-j -s link show wire"))[0]["stats64"]["rx"]
        is_tun = host == HOME and self.route.is_relayed
        headers = IP_AND_TCP_HEADERS + (0 if is_tun else ETHERNET_HEADER)
        return int(received["bytes"] - headers * received["packets"])

    def uploaded(self) -> int:
        return sum(map(self.delivered, NODES))

    def cut(self) -> int:
        """Resets every connection from the home to a node, and says how many there were."""
        kill = ["ss", "--kill", "--tcp", "--no-header", "state", "established"]
        return len(run(*self.inside(HOME), *kill, "dst", "10.77.0.0/16").splitlines())


def tun(stack: ExitStack, space: str, name: str) -> int:
    with entered(space):
        device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    stack.callback(os.close, device)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", name.encode(), IFF_TUN | IFF_NO_PI))
    # So that nothing is lost while the relay waits for a processor.
    ip(space, f"link set {name} qlen 20000")
    return device


def relay(peers: dict[int, int], route: Route, parent: int) -> None:
    """Passes packets between devices in batches, about once a millisecond."""
    with suppress(OSError):
        # A relay that is kept waiting would add to the delay.
        os.nice(-10)
    queue: deque[tuple[float, int, bytes]] = deque()
    while os.getppid() == parent:
        if queue:
            time.sleep(0.001)
        else:
            select.select(list(peers), [], [], 1)
        now = time.monotonic()
        for source, target in peers.items():
            with suppress(BlockingIOError):
                while packet := os.read(source, route.mtu):
                    if random.random() >= route.loss:
                        queue.append((now + route.round_trip / 2, target, packet))
        while queue and queue[0][0] <= now:
            _, target, packet = queue.popleft()
            with suppress(OSError):
                os.write(target, packet)


def start_relay(stack: ExitStack, home: str, router: str, route: Route) -> None:
    near = tun(stack, home, "wire")
    far = tun(stack, router, f"port{HOME}")
    arguments = ({near: far, far: near}, route, os.getpid())
    process = multiprocessing.get_context("fork").Process(target=relay, args=arguments)
    process.start()
    stack.callback(process.join)
    stack.callback(process.kill)


@contextmanager
def network(route: Route) -> Iterator[Network]:
    """Its links have no limit until they are given one."""
    prefix = f"staircase-{os.getpid()}-{secrets.token_hex(2)}"
    router = f"{prefix}-router"
    spaces = [f"{prefix}-home", *(f"{prefix}-node-{node}" for node in NODES)]
    with ExitStack() as stack:
        for space in [router, *spaces]:
            run("ip", "netns", "add", space)
            stack.callback(run, "ip", "netns", "delete", space)
            ip(space, "link set lo up")
        with entered(router), open("/proc/sys/net/ipv4/ip_forward", "w") as forwarding:
            forwarding.write("1")
        congestion = f"congctl {route.congestion}" if route.congestion else ""
        for host, space in enumerate(spaces):
            port, gateway = f"port{host}", f"10.77.{host}.1"
            if host == HOME and route.is_relayed:
                start_relay(stack, space, router, route)
            else:
                ip(router, f"link add {port} type veth peer wire netns {space}")
            for side, device, own in [(router, port, gateway), (space, "wire", address(host))]:
                ip(side, f"address add {own}/24 dev {device}")
                ip(side, f"link set {device} mtu {route.mtu} up")
            ip(space, f"route add 10.77.0.0/16 via {gateway} {congestion}")
        yield Network(router, spaces, route)
