"""S3 servers to measure, Garage and our gateway, and the clients that call them."""

import re
import secrets
import subprocess
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from rig import MIB, Cluster, Server, Word, median, own_host, run, server, wait_for

# The size of the parts that the AWS CLI sends.
AWS_PART = 8 * MIB


@dataclass
class Endpoint:
    url: str
    region: str
    key: str
    secret: str
    inside: Sequence[Word] = ()

    def curl(self, path: str, *args: Word) -> None:
        self.text(path, "--output", "/dev/null", *args)

    def text(self, path: str, *args: Word) -> str:
        """The payload is unsigned, so that hashing it is no part of the client's time."""
        signing = [
            "--aws-sigv4",
            f"aws:amz:{self.region}:s3",
            "--user",
            f"{self.key}:{self.secret}",
        ]
        options = ["--silent", "--show-error", "--fail-with-body", "--noproxy", "*"]
        unsigned = ["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
        return run(*self.inside, "curl", *signing, *options, *unsigned, *args, f"{self.url}/{path}")

    def put_seconds(self, file: Path) -> float:
        """Garage stores equal blocks once, so each put has new bytes."""
        return median(partial(self.curl, "bench/large", "--upload-file", file), partial(vary, file))

    def get(self) -> None:
        self.curl("bench/large")


@dataclass
class Gateway:
    endpoint: Endpoint
    # The lines of its `s3.env`.
    environment: list[str]
    monitor: str
    pid: int

    def aws(self, *args: Word) -> None:
        """The AWS CLI, with its default settings whatever this user's are."""
        defaults = [
            "AWS_CONFIG_FILE=/dev/null",
            "AWS_SHARED_CREDENTIALS_FILE=/dev/null",
            "AWS_EC2_METADATA_DISABLED=true",
        ]
        environment = ["env", *defaults, *self.environment]
        run(*self.endpoint.inside, *environment, "aws", *args)

    def requests(self, method: str) -> dict[str, int]:
        """How many requests have ended with each status."""
        url = f"http://{self.monitor}/metrics"
        metrics = run(*self.endpoint.inside, "curl", "--silent", "--fail", "--noproxy", "*", url)
        found = re.findall(rf'requests_total{{method="{method}",code="(\w+)"}} (\d+)', metrics)
        return {code: int(count) for code, count in found}


@contextmanager
def gateway(nodes: Cluster) -> Iterator[Gateway]:
    config = nodes.folder / "gateway/gateway.toml"
    environment = config.with_name("s3.env").read_text().split()
    url, key, secret, region, _ = (line.split("=")[1] for line in environment)
    endpoint = Endpoint(url, region, key, secret, nodes.inside)
    log = nodes.folder.with_name("gateway.log")
    process = Server(log, *nodes.inside, nodes.staircase, "gateway", "--config", config)
    try:
        process.start()
        monitor = tomllib.loads(config.read_text())["monitor"]
        yield Gateway(endpoint, environment, monitor, process.pid)
    finally:
        process.stop()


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
