"""Timing one large object through an S3 server: Garage, or our gateway."""

import re
import secrets
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from rig import Word, median, own_host, run, server, wait_for


@dataclass
class Endpoint:
    url: str
    region: str
    key: str
    secret: str

    def curl(self, path: str, *args: Word) -> None:
        """The payload is unsigned, so that hashing it is no part of the client's time."""
        signing = [
            "--aws-sigv4",
            f"aws:amz:{self.region}:s3",
            "--user",
            f"{self.key}:{self.secret}",
        ]
        options = ["--silent", "--show-error", "--fail", "--noproxy", "*", "--output", "/dev/null"]
        unsigned = ["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
        run("curl", *signing, *options, *unsigned, *args, f"{self.url}/{path}")

    def put_seconds(self, file: Path) -> float:
        """Garage stores equal blocks once, so each put has new bytes."""
        return median(partial(self.curl, "bench/large", "--upload-file", file), partial(vary, file))

    def get(self) -> None:
        self.curl("bench/large")


def vary(file: Path) -> None:
    with file.open("r+b") as output:
        for at in range(0, file.stat().st_size, 1 << 19):
            output.seek(at)
            output.write(secrets.token_bytes(8))
    run("sync")


@contextmanager
def garage(work: Path) -> Iterator[Endpoint]:
    """Three replicas with every fsync on, plain HTTP, and no compression of the random data."""
    host, rpc_secret = own_host(), secrets.token_hex(32)
    with ExitStack() as stack:
        nodes: list[list[Word]] = []
        for i in range(3):
            folder = work / f"garage-{i}"
            folder.mkdir()
            stack.callback(run, "rm", "-r", folder)
            settings = [
                f'metadata_dir = "{folder}/meta"\ndata_dir = "{folder}/data"',
                'replication_factor = 3\ncompression_level = "none"',
                "metadata_fsync = true\ndata_fsync = true",
                f'rpc_bind_addr = "{host}:{3910 + i}"\nrpc_public_addr = "{host}:{3910 + i}"',
                f'rpc_secret = "{rpc_secret}"',
                f'[s3_api]\ns3_region = "garage"\napi_bind_addr = "{host}:{3900 + i}"',
            ]
            (folder / "config").write_text("\n".join(settings))
            nodes.append(["garage", "--config", folder / "config"])
            stack.enter_context(server(work / f"garage-{i}.log", *nodes[i], "server"))
            wait_for("Garage serves", partial(succeeds, *nodes[i], "status"))
        first, ids = nodes[0], [run(*node, "node", "id", "--quiet").strip() for node in nodes]
        for address in ids[1:]:
            run(*first, "node", "connect", address)
        for zone, address in enumerate(ids):
            run(*first, "layout", "assign", "--zone", zone, "--capacity", "100G", address[:16])
        run(*first, "layout", "apply", "--version", 1)
        wait_for("Garage has its layout", partial(succeeds, *first, "bucket", "create", "bench"))
        found = re.search(
            r"Key ID:\s*(\S+).*Secret key:\s*(\S+)",
            run(*first, "key", "create", "bench"),
            re.DOTALL,
        )
        assert found
        run(*first, "bucket", "allow", "--read", "--write", "bench", "--key", "bench")
        yield Endpoint(f"http://{host}:3900", "garage", found[1], found[2])


def succeeds(*words: Word) -> bool:
    done = subprocess.run([str(word) for word in words], capture_output=True, check=False)
    return done.returncode == 0
