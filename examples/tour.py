"""Uses a Staircase cluster with gRPC and the .proto files alone.

Needs Python 3.11 and `pip install grpcio grpcio-tools`. Run it as `python tour.py DIR/client.toml`.
"""

import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import grpc

# grpcio compiles .proto files that it finds on the import path.
sys.path.append(str(Path(__file__).resolve().parent.parent / "proto"))
load: Any = grpc.protos_and_services
dealer_pb, dealer_rpc = load("staircase/v1/dealer.proto")
node_pb, node_rpc = load("staircase/v1/party_node.proto")

CHUNK = 1 << 20


def connect(config_file: Path, server: str, address: str) -> grpc.Channel:
    config = tomllib.loads(config_file.read_text())
    ca, key, cert = (
        (config_file.parent / config["tls"][part]).read_bytes() for part in ("ca", "key", "cert")
    )
    # A certificate names the server, whatever its address.
    name = f"{server}.{config['cluster']}.staircase.internal"
    options = [("grpc.ssl_target_name_override", name)]
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(ca, key, cert), options)


def put_messages(name: str, data: bytes) -> Iterator[Any]:
    yield dealer_pb.PutRequest(start=dealer_pb.PutStart(name=name))
    for at in range(0, len(data), CHUNK):
        yield dealer_pb.PutRequest(data=data[at : at + CHUNK])
    yield dealer_pb.PutRequest(finish=dealer_pb.PutFinish())


def main(config_file: Path) -> None:
    config = tomllib.loads(config_file.read_text())
    dealer = dealer_rpc.DealerStub(connect(config_file, "dealer", config["dealer"]))
    name, secret = "tour/python", b"correct horse battery staple\n" * 100_000

    # The header is optional. It names this request in the logs of the dealer and of the nodes.
    stored = dealer.Put(put_messages(name, secret), metadata=[("x-request-id", "tour-put")]).object
    print(f"put {stored.size} bytes; any {stored.threshold} nodes recover them")

    replies = list(dealer.Get(dealer_pb.GetRequest(name=name)))
    same = b"".join(reply.data for reply in replies) == secret
    print(f"got the same bytes: {str(same).lower()}, from {replies[-1].report.d} nodes")

    for listed in dealer.List(dealer_pb.ListObjectsRequest(prefix="tour/")).objects:
        print(f"listed {listed.name}")

    request = dealer_pb.RaiseThresholdRequest(name=name, threshold=stored.scheme.steps[-2])
    print(f"raised the threshold to {dealer.RaiseThreshold(request).threshold_in_force}")

    node = node_rpc.PartyNodeStub(connect(config_file, "node-1", config["nodes"][0]))
    ranges = [node_pb.ByteRange(offset=100, length=16)]
    pieces = node.Read(node_pb.ReadRequest(name=name, version=stored.version, ranges=ranges))
    print(f"read {sum(len(piece.data) for piece in pieces)} bytes of node 1's share")

    try:
        dealer.Stat(dealer_pb.StatObjectRequest(name="tour/nothing"))
    except grpc.RpcError as error:
        print(f"a missing name gives {error.code().name}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
