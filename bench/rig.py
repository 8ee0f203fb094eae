"""What the benchmarks share: our programs, processes that end with a run, clusters and timing."""

import functools
import json
import os
import random
import signal
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
MIB = 1 << 20

Word = str | int | Path


@functools.cache
def programs() -> dict[str, str]:
    """Builds the command and the two Rust benchmarks, and says where they are."""
    command = "cargo build --release --workspace --bin staircase --bench code --bench bare"
    lines = run(*command.split(), "--manifest-path", ROOT / "Cargo.toml", "--message-format=json")
    built = [json.loads(line) for line in lines.splitlines()]
    return {item["target"]["name"]: item["executable"] for item in built if item.get("executable")}


def run(*words: Word) -> str:
    done = subprocess.run(
        [str(word) for word in words], capture_output=True, text=True, check=False
    )
    if done.returncode:
        # What ran in a namespace, and not `ip netns exec SPACE`.
        program = words[4] if words[:3] == ("ip", "netns", "exec") else words[0]
        raise SystemExit(f"{program} failed: {done.stderr}{done.stdout}")
    return done.stdout


@contextmanager
def server(log: Path, *words: Word) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("wb") as output:
        process = subprocess.Popen([str(word) for word in words], stdout=output, stderr=output)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_for(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"never happened: {what}")
        time.sleep(0.05)


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def median(work: Callable[[], object], before: Callable[[], object] = os.sync) -> float:
    """Of three runs. By default nothing that was written earlier is left for a run to wait on."""
    times = []
    for _ in range(3):
        before()
        times.append(timed(work))
    return statistics.median(times)


def medians(works: Mapping[str, Callable[[], object]]) -> dict[str, float]:
    """Of five rounds in which they take turns, so that a slow minute falls on all of them."""
    os.sync()
    rounds = [[timed(work) for work in works.values()] for _ in range(5)]
    return dict(zip(works, map(statistics.median, zip(*rounds, strict=True)), strict=True))


def random_file(path: Path, mib: int) -> Path:
    with path.open("wb") as file:
        for _ in range(mib):
            file.write(os.urandom(MIB))
    return path


def own_host() -> str:
    return "127." + ".".join(str(random.randrange(1, 255)) for _ in range(3))


def proc(pid: int, file: str, field: str) -> int:
    return int(Path(f"/proc/{pid}/{file}").read_text().split(f"\n{field}:")[1].split()[0])


def busy(seconds: float) -> float:
    """How much of the next `seconds` the processors are neither idle nor waiting for a disk."""

    def idle() -> float:
        ticks = Path("/proc/stat").read_text().split()[4:6]
        return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)

    before = idle()
    time.sleep(seconds)
    return 1 - (idle() - before) / seconds


class Server:
    """One of our servers, which can be stopped and started again."""

    def __init__(self, log: Path, *words: Word) -> None:
        self.log = log
        self.words = [str(word) for word in words]
        self.process: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int:
        assert self.process
        return self.process.pid

    def start(self) -> None:
        with self.log.open("ab") as output:
            earlier = output.tell()
            self.process = process = subprocess.Popen(self.words, stdout=output, stderr=output)

        def serves() -> bool:
            said = self.log.read_bytes()[earlier:]
            if process.poll() is not None:
                raise SystemExit(f"{self.log.stem} did not start: {said.decode()}")
            return b"is serving" in said

        wait_for(f"{self.log.stem} serves", serves)

    def stop(self, how: signal.Signals = signal.SIGKILL) -> None:
        if self.process:
            self.process.send_signal(how)
            self.process.wait()


@dataclass
class Cluster:
    staircase: Word
    folder: Path
    # The dealer comes first.
    servers: list[Server]
    inside: Sequence[Word]

    @property
    def pids(self) -> list[int]:
        return [server.pid for server in self.servers]

    def words(self, *args: Word) -> list[Word]:
        return [*self.inside, self.staircase, "--config", self.folder / "client.toml", *args]

    def run(self, *args: Word) -> Any:
        """Runs a command, which must reach every node, and gives its JSON."""
        result = json.loads(run(*self.words("--json", *args)))
        if result.get("missed"):
            raise SystemExit(f"a write missed a node: {result}")
        return result


@contextmanager
def cluster(
    work: Path,
    hosts: Sequence[str] = (),
    spaces: Sequence[str] = (),
    binary: Path | None = None,
    maintained: bool = False,
) -> Iterator[Cluster]:
    """A dealer and six nodes, on loopback or in network namespaces, of which the client's is first.

    They run `binary`, or else a release build of this source. Unless they are `maintained`, as by
    default they would be, no scrub or repair runs during a measurement.
    """
    staircase = binary or programs()["staircase"]
    folder = work / "cluster"
    host = own_host()
    run(staircase, "init", folder, "--dealer-host", host, "--hosts", ",".join(hosts or [host] * 6))
    insides = [["ip", "netns", "exec", space] for space in spaces] or [[]] * 7
    with ExitStack() as stack:
        stack.callback(run, "rm", "-r", folder)
        servers = []
        for number, inside in enumerate(insides):
            kind, name = ("node", f"node-{number}") if number else ("dealer", "dealer")
            config = folder / name / f"{kind}.toml"
            if not maintained:
                setting = "scrub_rate = 0\n" if number else "repair = false\n"
                config.write_text(setting + config.read_text())
            servers.append(
                Server(work / f"{name}.log", *inside, staircase, kind, "--config", config)
            )
        # The dealer starts last, so that it has never found a node down.
        for each in reversed(servers):
            stack.callback(each.stop)
            each.start()
        yield Cluster(staircase, folder, servers, insides[0])
