#!/usr/bin/env python3
"""Times large puts and gets with two builds of the command, to see whether one is slower.

Each build runs a cluster of its own, on loopback. They take turns, so that a slow minute of the
machine falls on both. Data goes under TMPDIR, which needs room for six times the size.
"""

import argparse
import os
import statistics
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from rig import Cluster, Word, cluster, random_file, run, timed

# For each operation, the seconds that it took in each round.
Times = dict[str, list[float]]


def time_a_round(nodes: Cluster, file: Path, times: Times) -> None:
    """Does each operation once, and leaves the cluster empty."""

    def measure(operation: str, *args: Word) -> None:
        # Nothing that was written earlier is left for this operation to wait on.
        os.sync()
        times[operation].append(timed(partial(nodes.run, *args)))

    measure("put through a dealer", "put", "large", file)
    nodes.run("rm", "large")
    measure("put --direct", "put", "large", file, "--direct")
    measure("get", "get", "large", "-o", os.devnull)
    measure("get from four nodes", "get", "large", "-o", os.devnull, "--from", "1,2,3,4")
    nodes.run("rm", "large")


def warm_up(nodes: Cluster, file: Path) -> None:
    """Also shows that what is going to be timed gives the right bytes."""
    copy = file.with_name("copy")
    nodes.run("put", "large", file)
    nodes.run("get", "large", "-o", copy)
    run("cmp", file, copy)
    copy.unlink()
    nodes.run("rm", "large")


def summary(values: list[float], digits: int) -> str:
    """The median, and in brackets the least and the greatest."""
    median = statistics.median(values)
    return f"{median:.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def print_table(mib: int, baseline: Times, candidate: Times) -> None:
    print("| | Baseline, MiB/s | Candidate, MiB/s | Candidate's speed, of the baseline's |")
    print("|---|---|---|---|")
    for operation in baseline:
        before = [mib / seconds for seconds in baseline[operation]]
        after = [mib / seconds for seconds in candidate[operation]]
        # The two runs of a round are seconds apart, so their ratio is steadier than either.
        ratios = [new / old for old, new in zip(before, after, strict=True)]
        print(
            f"| {operation} | {summary(before, 0)} | {summary(after, 0)} | {summary(ratios, 2)} |"
        )


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def existing_file(text: str) -> Path:
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a file")
    return Path(text).resolve()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=existing_file, help="the binary to compare with")
    parser.add_argument("candidate", type=existing_file, help="the binary in question")
    parser.add_argument("--mib", type=positive, default=512, help="the object's size (512)")
    parser.add_argument("--rounds", type=positive, default=10, help="runs of each operation (10)")
    args = parser.parse_args()

    baseline: Times = defaultdict(list)
    candidate: Times = defaultdict(list)
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        file = random_file(work / "file", args.mib)
        turns = []
        for binary, times in [(args.baseline, baseline), (args.candidate, candidate)]:
            nodes = stack.enter_context(cluster(Path(tempfile.mkdtemp(dir=work)), binary=binary))
            warm_up(nodes, file)
            turns.append((nodes, times))
        for _ in range(args.rounds):
            for nodes, times in turns:
                time_a_round(nodes, file, times)
            # Neither build always runs in the other's wake.
            turns.reverse()

    print(f"{args.mib} MiB, {args.rounds} rounds: the median (the least to the greatest)\n")
    print_table(args.mib, baseline, candidate)


if __name__ == "__main__":
    main()
