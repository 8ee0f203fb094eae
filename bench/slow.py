#!/usr/bin/env python3
"""Measures Staircase on slow, distant and broken links, in network namespaces. It needs root.

It prints each figure beside its target, and fails if one is missed. docs/performance.md has the
methods. Data goes under TMPDIR.

  bench/slow.py all
  bench/slow.py shared --rate 2 --queue 2 --size 1 --binary target/debug/staircase
  bench/slow.py far --round-trip 0.15 --loss 0.01 --congestion cubic
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from types import FrameType

from links import Route
from rig import programs
from slow_cases import CASES, Trial

CONGESTION = ["--congestion cubic", "--congestion bbr"]

# The cases of one list run side by side, and the lists one after another. A slow link needs little
# of the processors, so no list keeps two of them busy.
SUITES = {
    "all": [
        [
            "restarts",
            *(f"uplink --rate 10 {congestion}" for congestion in CONGESTION),
            *(
                f"shared --rate {rate} --queue {queue} {congestion}"
                for rate in [1, 10]
                for queue in [0.1, 2]
                for congestion in CONGESTION
            ),
            "far --round-trip 0.15 --loss 0.01 --congestion cubic --bare-for 50",
        ],
        [f"shared --queue {queue} {congestion}" for queue in [0.1, 2] for congestion in CONGESTION],
        [
            *(f"far --round-trip 0.15 {congestion}" for congestion in CONGESTION),
            "far --round-trip 0.15 --loss 0.01 --congestion bbr",
        ],
        ["unequal"],
        ["frozen"],
        # The first has ended long before the second measures anything.
        ["linked", "complete"],
    ],
    "short": [
        [
            "shared --untimed --rate 1 --queue 2 --size 2 --congestion cubic",
            "shared --untimed --rate 2 --size 4",
            "shared --untimed --rate 5 --size 10",
            "shared --untimed --rate 10 --queue 2 --size 16 --congestion cubic",
            "shared --untimed --rate 100 --size 48",
            "restarts --untimed --size 192 --cut-every 15",
        ]
    ],
}


def arguments() -> argparse.Namespace:
    cases = "".join(f"\n  {case.__name__:9} {case.__doc__}" for case in CASES)
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"cases:{cases}\n  all       Every target.\n  short     What CI runs.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("case", choices=[*(case.__name__ for case in CASES), *SUITES], metavar="CASE")
    add("--binary", type=Path, help="the staircase command (default: a release build)")
    add("--baseline", type=Path, help="an older command, for `frozen` to compare with")
    add("--logs", type=Path, help="a folder to keep the servers' logs in; RUST_LOG is passed on")
    add("--rate", type=float, default=100, help="of the link, in Mbit/s (default: 100)")
    add("--queue", type=float, default=0.1, help="of the link, in seconds (default: 0.1)")
    add("--each", action="store_true", help="give each node such a link, in place of a shared one")
    add("--round-trip", type=float, default=0, help="added, in seconds")
    add("--loss", type=float, default=0, help="of packets in each direction, as in 0.01")
    add("--congestion", help="TCP's congestion control, as in cubic (default: the kernel's)")
    add("--size", type=float, help="of the object, in MiB (default: by the case and the rate)")
    add("--direct", action="store_true", help="put without the dealer")
    add("--parts", type=int, default=1000, help="for `complete` (default: 1000)")
    add("--cut-every", type=float, default=20, help="seconds, for `restarts` (default: 20)")
    add("--down-for", type=float, default=1, help="seconds, for `restarts` (default: 1)")
    add("--bare-for", type=float, default=30, help="seconds each way, for `far` (default: 30)")
    add("--untimed", action="store_true", help="judge nothing that depends on the machine's speed")
    add("--time-limit", type=int, default=480, help="seconds for one case (default: 480)")
    return parser.parse_args()


def stop(number: int, _frame: FrameType | None) -> None:
    """Leaves by an exception, so that processes and namespaces are cleared away."""
    for ignored in STOPPING:
        signal.signal(ignored, signal.SIG_IGN)
    raise SystemExit("the time limit has passed" if number == signal.SIGALRM else "stopped")


STOPPING = [signal.SIGALRM, signal.SIGHUP, signal.SIGINT, signal.SIGTERM]


def run_case(args: argparse.Namespace) -> bool:
    case = next(case for case in CASES if case.__name__ == args.case)
    with tempfile.TemporaryDirectory(prefix="staircase-slow-") as work:
        trial = Trial(
            binary=args.binary,
            baseline=args.baseline,
            work=Path(work),
            route=Route(args.round_trip, args.loss, args.congestion),
            rate=args.rate,
            queue=args.queue,
            cut_every=args.cut_every,
            down_for=args.down_for,
            bare_for=args.bare_for,
            link_for_each=args.each,
            direct=args.direct,
            size=args.size,
            parts=args.parts,
            is_timed=not args.untimed,
        )
        signal.alarm(args.time_limit)
        try:
            case(trial)
        except SystemExit as failure:
            trial.report(str(failure).strip(), "no error", False)
        signal.alarm(0)
        for log in sorted(trial.work.glob("*.log")):
            if args.logs:
                args.logs.mkdir(parents=True, exist_ok=True)
                shutil.copy(log, args.logs)
            elif trial.misses:
                lines = log.read_text().splitlines()
                for line in [line for line in lines if "WARN" in line or "ERROR" in line][-3:]:
                    print(f"     {log.stem}: {line}")
    return not trial.misses


def run_side_by_side(cases: list[str], args: argparse.Namespace) -> list[bool]:
    """Each case is a process of its own, whose output is printed when it has ended."""
    common = ["--binary", args.binary, "--time-limit", str(args.time_limit)]
    common += ["--baseline", args.baseline] if args.baseline else []
    with ExitStack() as stack:
        running = []
        for case in cases:
            logs = ["--logs", args.logs / case.replace(" ", "")] if args.logs else []
            output = stack.enter_context(tempfile.TemporaryFile("w+"))
            words = [sys.executable, __file__, *case.split(), *common, *logs]
            process = stack.enter_context(subprocess.Popen(words, stdout=output, stderr=output))
            stack.callback(process.terminate)
            running.append((case, process, output))
        for case, process, output in running:
            process.wait()
            output.seek(0)
            print(f"== {case}\n{output.read()}", end="", flush=True)
    return [process.returncode == 0 for _, process, _ in running]


def main() -> bool:
    args = arguments()
    if os.geteuid():
        raise SystemExit("network namespaces need root")
    for binary in [args.binary, args.baseline]:
        if binary and not os.access(binary, os.X_OK):
            raise SystemExit(f"{binary} is not a program")
    args.binary = (args.binary or Path(programs()["staircase"])).resolve()
    for number in STOPPING:
        signal.signal(number, stop)
    if args.case not in SUITES:
        return run_case(args)
    started = time.monotonic()
    results = [result for cases in SUITES[args.case] for result in run_side_by_side(cases, args)]
    seconds = time.monotonic() - started
    print(f"{results.count(True)} of {len(results)} cases met their targets, in {seconds:.0f} s")
    return all(results)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
