#!/usr/bin/env python3
"""Measures Staircase beside its peers, on Linux. docs/performance.md has the methods.

Usage: bench/run.py NAME...    where NAME is code, files, large, gateway, small, links, disk or growth.
Data goes under TMPDIR.
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import plot
import s3
from links import NODES, Route, network
from rig import (
    MIB,
    ROOT,
    Cluster,
    Word,
    busy,
    cluster,
    median,
    medians,
    proc,
    programs,
    random_file,
    run,
    wait_for,
)


def need(program: str, source: str) -> None:
    if not shutil.which(program):
        raise SystemExit(f"{program} is not on the PATH; it comes from {source}")


def code(work: Path) -> None:
    """Needs libisal-dev."""
    run("cc", "-O2", "-Wall", "-Werror", ROOT / "bench/isal.c", "-lisal", "-o", work / "isal")
    rates: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for _ in range(7):
        for kernel, n, k, z, what, rate in map(str.split, run(programs()["code"]).splitlines()):
            rates[f"{n} {k} {z}"][f"{kernel} {what}"].append(float(rate))
        for scheme, named in rates.items():
            both = run(work / "isal", *scheme.split()).split()
            for what, rate in zip(["encode", "decode"], both, strict=True):
                named[f"ISA-L {what}"].append(float(rate))
    for scheme, named in rates.items():
        middle = {name: statistics.median(values) for name, values in named.items()}
        for name, value in middle.items():
            ratio = value / middle["ISA-L encode" if "encode" in name else "ISA-L decode"]
            print(f"({scheme}) {name}: {value:.2f} GB/s, {ratio:.2f} x")


def files(work: Path) -> None:
    need("gfsplit", "libgfshare-bin")
    staircase, file, out = programs()["staircase"], random_file(work / "file", 256), work / "out"

    def clear() -> None:
        shutil.rmtree(out, ignore_errors=True)
        out.mkdir()
        os.sync()

    def measure(split: list[Word], combine: list[Word]) -> tuple[float, float]:
        splitting = median(partial(run, *split), clear)
        three = sorted(out.iterdir())[:3]
        combining = median(partial(run, *combine, "-o", out / "back", *three))
        run("cmp", file, out / "back")
        return splitting, combining

    theirs = measure(["gfsplit", "-m", 6, "-n", 3, file, out / "share"], ["gfcombine"])
    ours = measure(
        [staircase, "split", file, "-k", 1, "-z", 2, "--out", out], [staircase, "combine"]
    )
    for what, our, their in zip(["split", "combine"], ours, theirs, strict=True):
        print(
            f"{what}: {256 / our:.0f} MiB/s; libgfshare {256 / their:.1f} MiB/s; {their / our:.1f} x"
        )


def bare(nodes: Cluster) -> dict[str, float]:
    lines = run(programs()["bare"], nodes.folder).splitlines()
    return {name: float(value) for name, value in map(str.split, lines)}


def large(work: Path) -> None:
    need("garage", "cargo install --locked garage")
    file, rates = random_file(work / "file", 1024), {}
    with cluster(work) as nodes, s3.garage(work) as garage:

        def clear() -> None:
            s3.succeeds(*nodes.words("rm", "large"))
            os.sync()

        for command in ["put large", "put large --direct"]:
            rates[command] = 1024 / median(partial(nodes.run, *command.split(), file), clear)
        rates["Garage put"] = 1024 / garage.put_seconds(file)
        # Garage answers before its third replica is written.
        wait_for("the processors are idle", lambda: busy(1) < 0.1)
        wire = bare(nodes)
        rates["bare put"] = wire["up_mib_per_second"] / 3
        rates["bare get"] = wire["down_mib_per_second"] / 1.5
        get = partial(nodes.run, "get", "large", "-o", "/dev/null")
        gets: dict[str, Callable[[], object]] = {"get": get, "Garage get": garage.get}
        for some in ["1,2,3,4,5", "1,2,3,4"]:
            gets[f"get from {some}"] = partial(get, "--from", some)
        rates |= {name: 1024 / seconds for name, seconds in medians(gets).items()}
    for name, rate in rates.items():
        print(f"{name}: {rate:.0f} MiB/s")
    for ours, theirs in [
        ("get", "bare get"),
        ("get", "Garage get"),
        ("put large --direct", "Garage put"),
    ]:
        print(f"{ours}: {rates[ours] / rates[theirs]:.2f} x {theirs}")


def gateway(work: Path) -> None:
    with cluster(work) as nodes, s3.gateway(nodes) as ours:
        endpoint = ours.endpoint
        endpoint.curl("bench", "--request", "PUT")
        put, get = endpoint.put_seconds(random_file(work / "file", 1024)), median(endpoint.get)
        peak = proc(ours.pid, "status", "VmHWM") // 1024
        print(f"put {1024 / put:.0f} MiB/s, get {1024 / get:.0f} MiB/s, peak {peak} MiB")


def small(work: Path) -> None:
    with cluster(work) as nodes, ThreadPoolExecutor() as pool:
        fan_out = bare(nodes)["fan_out_seconds"]
        bench = pool.submit(nodes.run, "bench", "--direct", "--size", 1, "--seconds", 5)
        # The many writers come third.
        time.sleep(11)
        load, figures = busy(3), bench.result()["small"]
    get, one, many = (
        figures[key] for key in ["get_seconds", "one_writer_per_second", "all_writers_per_second"]
    )
    print(f"get: {get * 1e3:.3f} ms; bare fan-out {fan_out * 1e3:.3f} ms; {get / fan_out:.2f} x")
    print(
        f"puts: {one:.0f}/s from one writer; {many:.0f}/s from 64, {many / one:.1f} x, {load:.0%} busy"
    )


def links(work: Path) -> None:
    whole, start = 512, 96
    file = random_file(work / "file", whole)

    def read(nodes: Cluster, name: str, sets: list[str], mib: int = start) -> tuple[float, float]:
        """Each set of nodes serves an equal range of the first `mib`, all at once."""
        size = mib * MIB
        part, fetched = size // len(sets), {}

        def get(i: int) -> None:
            span = f"{i * part}-{(i + 1) * part - 1}"
            sources = ["--from", ",".join(sets[i])] if sets[i] else []
            report = nodes.run("get", name, "-o", "/dev/null", "--range", span, *sources)
            fetched[i] = report["downloaded_bytes"]

        with ThreadPoolExecutor() as pool:
            seconds = median(lambda: list(pool.map(get, range(len(sets)))))
        cost = sum(fetched.values()) / size
        print(
            f"  {mib} MiB, {name} from {'+'.join(sets) or 'all'}: {seconds:.2f} s, {size * 8 / seconds / 1e6:.0f} Mbit/s, {cost:.3f} x size"
        )
        return cost, seconds

    for round_trip in [0, 0.05]:
        print(f"round trip {round_trip * 1e3:.0f} ms")
        # Large packets keep the relay's own work small.
        route = Route(round_trip, mtu=9000 if round_trip else 1500)
        with network(route) as wires, cluster(work, wires.hosts, wires.spaces) as nodes:
            nodes.run("put", "staircase", file, "--direct")
            for node in NODES:
                wires.limit(node, 100)
            read(nodes, "staircase", [""], whole)
            if round_trip:
                continue
            ours = {6: read(nodes, "staircase", [""])}
            ours |= {len(some): read(nodes, "staircase", [some]) for some in ["12345", "1234"]}
            nodes.run("put", "classic", random_file(work / "start", start), "--steps", 4)
            spreads = {6: ["1234", "3456", "1256"], 4: ["1234"]}
            classic = {d: read(nodes, "classic", sets) for d, sets in spreads.items()}
            (ROOT / "docs/read-cost.svg").write_text(
                plot.svg(f"Time for {start} MiB, links of 100 Mbit/s", ours, classic)
            )


def disk(work: Path) -> None:
    """Needs root, to see what the nodes read."""
    with cluster(work) as nodes:
        nodes.run("put", "large", random_file(work / "file", 256))
        for sources in ["1,2,3,4,5,6", "1,2,3,4,5", "1,2,3,4"]:
            for share in nodes.folder.glob("node-*/data/shares/*"):
                with share.open("rb") as opened:
                    os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            before = [proc(pid, "io", "read_bytes") for pid in nodes.pids]
            sent = nodes.run("get", "large", "-o", "/dev/null", "--from", sources)["nodes"]
            ratios = [
                (proc(nodes.pids[node["index"]], "io", "read_bytes") - before[node["index"]])
                / node["bytes"]
                for node in sent
            ]
            print(
                f"from {sources}: disk reads are {min(ratios):.4f} to {max(ratios):.4f} x what is sent"
            )


def growth(work: Path) -> None:
    def peak(words: list[Word], input_file: Path = Path(os.devnull)) -> str:
        with input_file.open("rb") as source:
            started, most = time.perf_counter(), 0
            process = subprocess.Popen(list(map(str, words)), stdin=source, stderr=subprocess.PIPE)
            while process.poll() is None:
                with suppress(IndexError, OSError):
                    most = proc(process.pid, "status", "VmHWM")
                time.sleep(0.02)
        message = process.communicate()[1]
        if process.returncode or b"missed" in message:
            raise SystemExit(message.decode())
        return f"{time.perf_counter() - started:.1f} s, {most // 1024} MiB"

    for gib in [1, 10]:
        # The shares of a sparse file are as random as any.
        run("truncate", "--size", f"{gib}G", work / "file")
        with cluster(work) as nodes:
            print(f"{gib} GiB: put {peak(nodes.words('put', 'large'), work / 'file')}")
            print(f"  get {peak(nodes.words('get', 'large', '-o', '/dev/null'))}")
            dealer, *rest = (proc(pid, "status", "VmHWM") // 1024 for pid in nodes.pids)
            print(f"  dealer {dealer} MiB, largest node {max(rest)} MiB")


def main(names: list[str]) -> None:
    known: list[Callable[[Path], None]] = [code, files, large, gateway, small, links, disk, growth]
    by_name = {benchmark.__name__: benchmark for benchmark in known}
    if not names or not set(names) <= set(by_name):
        raise SystemExit(__doc__)
    for name in names:
        print(f"== {name}")
        with tempfile.TemporaryDirectory() as work:
            by_name[name](Path(work))


if __name__ == "__main__":
    main(sys.argv[1:])
