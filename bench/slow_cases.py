"""The cases of bench/slow.py. Each builds a network and a cluster, and reports figures."""

import filecmp
import hashlib
import json
import math
import os
import re
import signal
import statistics
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import bare_tcp
import s3
from links import HOME, NODES, Network, Route, network
from rig import MIB, Cluster, Word, cluster, proc, run, timed

# The least that can cross the network for each byte of content, at the default scheme.
PUT_COST = 3
GET_COST = 1.5
Z = 2


@dataclass
class Trial:
    """One run of one case: its settings, and how it has gone."""

    binary: Path
    baseline: Path | None
    work: Path
    route: Route
    # In Mbit/s.
    rate: float
    # In seconds, as are the next three.
    queue: float
    cut_every: float
    down_for: float
    bare_for: float
    link_for_each: bool
    direct: bool
    # In MiB.
    size: float | None
    parts: int
    # Whether a figure that depends on the machine's speed can miss its target.
    is_timed: bool
    misses: int = 0

    def report(self, figure: str, target: str, is_met: bool, *, is_timing: bool = False) -> None:
        if is_timing and not self.is_timed:
            verdict = "    "
        else:
            verdict = "ok  " if is_met else "MISS"
            self.misses += not is_met
        print(f"{verdict} {figure}  [{target}]", flush=True)

    def length(self, default_mib: float) -> int:
        return int((self.size or default_mib) * MIB)

    def file(self, default_mib: float) -> Path:
        path = self.work / "file"
        with path.open("wb") as file:
            file.writelines(random_chunks(self.length(default_mib)))
        return path

    @contextmanager
    def cluster(self) -> Iterator[tuple[Network, Cluster]]:
        with (
            network(self.route) as links,
            cluster(self.work, links.hosts, links.spaces, self.binary, maintained=True) as nodes,
        ):
            yield links, nodes

    def limit(self, links: Network) -> float:
        """Gives the rate of all the links together."""
        hosts = NODES if self.link_for_each else [HOME]
        for host in hosts:
            links.limit(host, self.rate, self.queue)
        return self.rate * len(hosts)

    def put(self, *args: Word) -> list[Word]:
        return ["put", "object", *args, *(["--direct"] if self.direct else [])]

    def report_memory(self, who: str, pid: int) -> None:
        peak = peak_mib(pid)
        self.report(f"the {who}'s peak memory: {peak:.0f} MiB", "at most 128", peak <= 128)


def peak_mib(pid: int) -> float:
    return proc(pid, "status", "VmHWM") / 1024


def note(text: str) -> None:
    print(f"     {text}", flush=True)


def random_chunks(size: int) -> Iterator[bytes]:
    for start in range(0, size, MIB):
        yield os.urandom(min(MIB, size - start))


def get(nodes: Cluster, name: str, original: Path, *args: Word) -> tuple[float, Any]:
    """Gives the seconds and the report of a get, whose bytes must be right."""
    copy = original.with_name("copy")
    started = time.perf_counter()
    # To standard output, so that a sync of the copy is no part of the time.
    with copy.open("wb") as output:
        words = list(map(str, nodes.words("--json", "get", name, *args)))
        done = subprocess.run(words, stdout=output, stderr=subprocess.PIPE, text=True, check=False)
    seconds = time.perf_counter() - started
    if done.returncode:
        raise SystemExit(f"the get failed after {seconds:.0f} s: {done.stderr}")
    if not filecmp.cmp(original, copy, shallow=False):
        raise SystemExit("the get returned other bytes than were put")
    copy.unlink()
    report = json.loads(done.stderr.splitlines()[-1])
    if report["suspects"]:
        raise SystemExit(f"the get suspects a healthy node: {report}")
    return seconds, report


def put_and_get(
    trial: Trial, links: Network, nodes: Cluster, file: Path, best: tuple[float, float], of: str
) -> None:
    """`best` is the Mbit/s to compare with, up and down. Only the shares' own bytes count."""
    size = file.stat().st_size

    def judge(what: str, least: float, moved: int, seconds: float, best: float) -> None:
        rate = least * 8 / seconds / 1e6
        figure = f"{what} of {size / MIB:.3g} MiB: {seconds:.1f} s, {rate:.3g} Mbit/s"
        figure += f", {rate / best:.1%} of {of}"
        trial.report(figure, "at least 85%", rate >= 0.85 * best, is_timing=True)
        figure = f"{what}: {moved / least:.3f} x the least bytes"
        trial.report(figure, "at most 1.15", moved <= 1.15 * least)

    before = links.uploaded()
    seconds = timed(partial(nodes.run, *trial.put(file)))
    judge("put", size * PUT_COST, links.uploaded() - before, seconds, best[0])

    before = links.delivered(HOME)
    seconds, report = get(nodes, "object", file)
    judge("get", size * GET_COST, links.delivered(HOME) - before, seconds, best[1])
    used = sum(node["bytes"] > 0 for node in report["nodes"])
    figure = f"get: bytes from {used} nodes, and no part from fewer than {report['d']}"
    trial.report(figure, "from all 6", used == 6)
    if not trial.direct:
        trial.report_memory("dealer", nodes.pids[0])


def shared(trial: Trial) -> None:
    """A put and a get through a slow link, against its rate."""
    with trial.cluster() as (links, nodes):
        rate = trial.limit(links)
        put_and_get(trial, links, nodes, trial.file(max(3, 2 * rate)), (rate, rate), "the link")


def far(trial: Trial) -> None:
    """A put and a get with delay or loss, against six bare TCP streams."""
    with trial.cluster() as (links, nodes):
        trial.limit(links)

        def bare(direction: bare_tcp.Direction) -> float:
            rates = bare_tcp.mbit_per_second(links, direction, trial.bare_for)
            # A put sends each node as much, so it cannot gain from a stream that is lucky.
            even = len(rates) * min(rates)
            note(
                f"bare TCP {direction}: {sum(rates):.3g} Mbit/s; six times the slowest, {even:.3g}"
            )
            return sum(rates)

        up = bare("up")
        down = bare("down")
        # The get, which is the shorter, then lasts as long as the bare streams did.
        file = trial.file(down * 1e6 / 8 * trial.bare_for / GET_COST / MIB)
        put_and_get(trial, links, nodes, file, (up, down), "bare TCP")


@contextmanager
def repeating(seconds: float, work: Callable[[], object]) -> Iterator[None]:
    stop = threading.Event()

    def repeat() -> None:
        while not stop.wait(seconds):
            work()

    with ThreadPoolExecutor() as pool:
        running = pool.submit(repeat)
        try:
            yield
        finally:
            stop.set()
        running.result()


@contextmanager
def command(words: list[Word], **streams: Any) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(list(map(str, words)), **streams) as process:
        try:
            yield process
        finally:
            process.kill()


def restarts(trial: Trial) -> None:
    """A put from a pipe, while each node restarts in turn and every connection is cut."""
    size = trial.length(1024)
    file = trial.work / "file"
    cuts: list[int] = []
    restarted: list[int] = []
    fed = 0

    def restart_if_due(nodes: Cluster) -> None:
        node = len(restarted) + 1
        # The first seventh of the input goes before the first restart, and the last after the last.
        if node in NODES and fed >= size * node / 7:
            nodes.servers[node].stop(signal.SIGKILL if node % 2 else signal.SIGTERM)
            time.sleep(trial.down_for)
            nodes.servers[node].start()
            restarted.append(node)

    with trial.cluster() as (links, nodes):
        trial.limit(links)
        before = links.uploaded()
        started = time.perf_counter()
        words = nodes.words("--json", *trial.put())
        with (
            command(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as put,
            repeating(trial.cut_every, lambda: cuts.append(links.cut())),
            repeating(0.1, partial(restart_if_due, nodes)),
            file.open("wb") as kept,
        ):
            assert put.stdin
            with suppress(BrokenPipeError):
                for chunk in random_chunks(size):
                    kept.write(chunk)
                    put.stdin.write(chunk)
                    fed += len(chunk)
            output = put.communicate()[0]
        seconds = time.perf_counter() - started
        faults = f"{len(restarted)} restarts and {sum(cuts)} cut connections"
        if put.returncode:
            raise SystemExit(f"the put failed after {seconds:.0f} s, {faults}")
        is_complete = len(restarted) == len(NODES) and sum(cuts) > 0
        figure = f"put of {size / MIB:.0f} MiB: {seconds:.0f} s, with {faults}"
        trial.report(figure, "6 restarts, and cuts", is_complete)
        missed = json.loads(output)["missed"]
        trial.report(f"nodes missed: {missed or 'none'}", "none", not missed)
        cost = (links.uploaded() - before) / (size * PUT_COST)
        trial.report(f"put: {cost:.3f} x the least bytes", "at most 1.15", cost <= 1.15)
        if not trial.direct:
            trial.report_memory("dealer", nodes.pids[0])

        links.unlimit()
        run(*nodes.words("verify"))
        get(nodes, "object", file)
        note("verify found every share right, and the data came back")


def uplink(trial: Trial) -> None:
    """`aws s3 cp` up and down, through a gateway that has a slow link to the nodes."""
    file = trial.file(80)
    size = file.stat().st_size
    with trial.cluster() as (links, nodes), s3.gateway(nodes) as gateway:
        gateway.aws("s3", "mb", "s3://bench")
        trial.limit(links)
        before = links.uploaded() + links.delivered(HOME)
        try:
            seconds = timed(
                partial(gateway.aws, "s3", "cp", "--no-progress", file, "s3://bench/object")
            )
        finally:
            attempts = gateway.requests("UploadPart")
            note(f"attempts by status: {attempts}")
        note(f"{size / MIB:.0f} MiB in {seconds:.0f} s")
        parts = math.ceil(size / s3.AWS_PART)
        figure = f"{sum(attempts.values())} attempts for {parts} parts"
        trial.report(figure, "one for each", attempts == {"200": parts})
        cost = (links.uploaded() + links.delivered(HOME) - before) / size
        trial.report(f"{cost:.3f} x the size on the wire, both ways", "at most 3.1", cost <= 3.1)
        trial.report_memory("gateway", gateway.pid)

        copy = trial.work / "copy"
        before = links.delivered(HOME)
        seconds = timed(
            partial(gateway.aws, "s3", "cp", "--no-progress", "s3://bench/object", copy)
        )
        if not filecmp.cmp(file, copy, shallow=False):
            raise SystemExit("the download has other bytes than the upload")
        attempts = gateway.requests("GetObject")
        cost = (links.delivered(HOME) - before) / size
        figure = f"back in {seconds:.0f} s, for {cost:.3f} x the size; attempts: {attempts}"
        trial.report(figure, "one for each range", attempts == {"206": parts})
        note(f"the gateway's peak memory with {parts} downloads: {peak_mib(gateway.pid):.0f} MiB")
        links.unlimit()
        run(*nodes.words("verify"))


def complete(trial: Trial) -> None:
    """The time that it takes to complete an upload of many parts, each of --size."""
    part = trial.file(5)
    size = part.stat().st_size
    with trial.cluster() as (_, nodes), s3.gateway(nodes) as gateway:
        curl = gateway.endpoint.text
        curl("bench", "--request", "PUT")
        created = re.search("<UploadId>([^<]*)", curl("bench/object?uploads=", "--request", "POST"))
        assert created
        upload = f"uploadId={created[1]}"
        etag = hashlib.md5(part.read_bytes()).hexdigest()
        listed = ""
        for number in range(1, trial.parts + 1):
            curl(f"bench/object?partNumber={number}&{upload}", "--upload-file", part)
            listed += f'<Part><PartNumber>{number}</PartNumber><ETag>"{etag}"</ETag></Part>'
        xml = trial.work / "parts.xml"
        xml.write_text(f"<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>")

        started = time.perf_counter()
        reply = curl(f"bench/object?{upload}", "--data-binary", f"@{xml}")
        seconds = time.perf_counter() - started
        if f"-{trial.parts}" not in reply or "<Error>" in reply:
            raise SystemExit(f"the completion failed: {reply}")
        figure = f"completing {trial.parts} parts of {size / MIB:.3g} MiB: {seconds:.2f} s"
        trial.report(figure, "at most 2", seconds <= 2, is_timing=True)
        trial.report_memory("gateway", gateway.pid)
        get(nodes, "bench/object", part, "--range", f"{(trial.parts - 1) * size}-")


def linked(trial: Trial) -> None:
    """The bytes that a read downloads of an object that was uploaded in parts of 8 MiB."""
    file = trial.file(256)
    with trial.cluster() as (_, nodes), s3.gateway(nodes) as gateway:
        gateway.aws("s3", "mb", "s3://bench")
        gateway.aws("s3", "cp", "--no-progress", file, "s3://bench/object")
        for d in [6, 5, 4]:
            sources = ",".join(map(str, NODES[:d]))
            report = get(nodes, "bench/object", file, "--from", sources)[1]
            cost = report["downloaded_bytes"] / (file.stat().st_size * d / (d - Z))
            trial.report(f"from {d} nodes: {cost:.5f} x the bound", "at most 1.001", cost <= 1.001)


def unequal(trial: Trial) -> None:
    """A get from four nodes at --rate and two at a tenth of it, against the four alone."""
    file = trial.file(2.56 * trial.rate)
    with trial.cluster() as (links, nodes):
        nodes.run(*trial.put(file))
        for node in NODES:
            links.limit(node, trial.rate if node <= 4 else trial.rate / 10, trial.queue)
        rounds = [
            (get(nodes, "object", file, "--from", "1,2,3,4")[0], get(nodes, "object", file)[0])
            for _ in range(3)
        ]
    four, six = map(statistics.median, zip(*rounds, strict=True))
    figure = f"from all: {six:.2f} s; from the four: {four:.2f} s; {six / four:.3f} x"
    trial.report(figure, "at most 1", six <= four, is_timing=True)


def read_while_frozen(nodes: Cluster, size: int, freeze_at: int | None) -> float:
    """Stops node 6 once so many bytes have come. With `None`, it reads from the other five."""
    pid = nodes.pids[6]
    sources = ["--from", "1,2,3,4,5"] if freeze_at is None else []
    words = nodes.words("get", "object", *sources)
    buffer = bytearray(MIB)
    received = 0
    try:
        if freeze_at == 0:
            os.kill(pid, signal.SIGSTOP)
        started = time.perf_counter()
        with command(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            assert process.stdout
            while count := os.readv(process.stdout.fileno(), [buffer]):
                if freeze_at and received < freeze_at <= received + count:
                    os.kill(pid, signal.SIGSTOP)
                received += count
            message = process.communicate()[1]
        if process.returncode or received != size:
            raise SystemExit(f"the get failed: {message.decode()}")
        return time.perf_counter() - started
    finally:
        os.kill(pid, signal.SIGCONT)


def frozen(trial: Trial) -> None:
    """What a frozen node adds to a get, with a link for each node, against --baseline."""
    file = trial.file(0.64 * trial.rate)
    size = file.stat().st_size

    binaries = [trial.binary, *([trial.baseline] if trial.baseline else [])]
    with ExitStack() as stack:
        clusters: list[Cluster] = []
        for binary in binaries:
            work = trial.work / "baseline" if clusters else trial.work
            work.mkdir(exist_ok=True)
            links, nodes = stack.enter_context(replace(trial, binary=binary, work=work).cluster())
            nodes.run(*trial.put(file))
            for node in NODES:
                links.limit(node, trial.rate, trial.queue)
            clusters.append(nodes)
        # They take turns, so that a slow minute falls on all of them.
        reads = [(nodes, moment) for nodes in clusters for moment in [None, 0, size // 2]]
        rounds = [[read_while_frozen(nodes, size, at) for nodes, at in reads] for _ in range(5)]
    times = [statistics.median(column) for column in zip(*rounds, strict=True)]

    def costs(who: str, five: float, *others: float) -> list[float]:
        with_frozen = " and ".join(f"{seconds:.2f}" for seconds in others)
        note(f"{who}: {five:.2f} s from five healthy nodes; {with_frozen} s with one frozen")
        return [seconds - five for seconds in others]

    ours = costs("this binary", *times[:3])
    theirs = costs("the baseline", *times[3:]) if trial.baseline else None
    for i, when in enumerate(["before the get", "half way"]):
        figure = f"a node frozen {when} adds {ours[i]:.2f} s"
        if theirs:
            # Medians of one binary differ by about so much.
            target = f"the baseline's {theirs[i]:.2f}, give or take 0.05"
            trial.report(figure, target, ours[i] <= theirs[i] + 0.05, is_timing=True)
        else:
            note(f"{figure}; pass --baseline to compare")


CASES: list[Callable[[Trial], None]] = [
    shared,
    far,
    restarts,
    uplink,
    complete,
    linked,
    unequal,
    frozen,
]
