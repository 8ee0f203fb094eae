"""Reads rustdoc's JSON, and turns its types back into Rust."""

import json
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

# A piece of rustdoc's JSON, whose format is not stable.
Json = Any
FORMAT_VERSION = 57

# The crates that promise an API, and what the program calls them.
CRATES = {
    "staircase_codec": "codec",
    "staircase_proto": "proto",
    "staircase_party_node": "party_node",
    "staircase_client": "client",
    "staircase_dealer": "dealer",
    "staircase_gateway": "gateway",
}

IN_PRELUDE = "boxed|string|vec|clone|cmp|convert|default|iter|marker|option|result|ops::function"

# Rustdoc names a foreign item by where it is defined, which is often private. The first pattern
# that matches gives a path that a program can use.
FOREIGN = [
    (r"core::convert::Infallible", "std::convert::Infallible"),
    (r"prost::encoding::(?:\w+::)*(\w+)", r"prost::encoding::\1"),
    (rf"(?:core|alloc)::(?:{IN_PRELUDE})::(?:\w+::)*(\w+)", r"\1"),
    (r"core::hash::Hash", "std::hash::Hash"),
    (r"(?:core|alloc|std)::(\w+)::(?:\w+::)*(\w+)", r"std::\1::\2"),
    (r"futures_core::.*Stream", "futures_util::Stream"),
    (r"http::(?:\w+::)*(\w+)", r"tonic::codegen::http::\1"),
    (r"(?:http_body|tower_service)::(\w+)", r"tonic::codegen::\1"),
    (r"rand_core::(\w+)", r"rand::\1"),
    (r"serde_core::(?:\w+::)*(\w+)", r"serde::\1"),
    (r"tonic::.*::(InterceptedService)", r"tonic::codegen::\1"),
    (
        r"tonic::(body|client|codec|codegen|server|service|transport)::(?:\w+::)*(\w+)",
        r"tonic::\1::\2",
    ),
    (r"(\w+)::(?:\w+::)*(\w+)", r"\1::\2"),
]


def document(checkout: Path) -> Path:
    """Runs rustdoc, and gives the folder of its JSON."""
    with tempfile.TemporaryDirectory() as scratch:
        # Build scripts watch RUSTC_BOOTSTRAP, so setting it for cargo would rebuild everything.
        # Without hidden items, the output lacks what is re-exported from a hidden module.
        rustdoc = Path(scratch, "rustdoc")
        flags = "-Z unstable-options --output-format json --document-hidden-items"
        rustdoc.write_text(f'#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc {flags} "$@"\n')
        rustdoc.chmod(0o755)
        target = checkout.resolve() / "target"
        environment = os.environ | {"RUSTDOC": str(rustdoc), "CARGO_TARGET_DIR": str(target)}
        command = ["cargo", "doc", "--workspace", "--no-deps", "--locked"]
        subprocess.run(command, cwd=checkout, env=environment, check=True)
    return target / "doc"


class Hidden(Exception):
    """A signature names a type of ours that `cargo doc` does not show."""


def kind(tagged: Json) -> tuple[str, Json]:
    """Takes apart one of rustdoc's enums."""
    return (tagged, None) if isinstance(tagged, str) else next(iter(tagged.items()))


def has_attribute(item: Json, text: str) -> bool:
    return text in json.dumps(item["attrs"])


def angled(parts: list[str]) -> str:
    return f"<{', '.join(parts)}>" if parts else ""


class Crate:
    """One crate's rustdoc output."""

    def __init__(self, file: Path) -> None:
        self.json = json.loads(file.read_text())
        self.alias = CRATES[file.stem]
        if self.json["format_version"] != FORMAT_VERSION:
            raise SystemExit(f"{file} is not in version {FORMAT_VERSION} of rustdoc's format")

    def shown(self, ids: list[int | None]) -> list[Json]:
        """Those of these items that `cargo doc` shows."""
        items = [self.json["index"].get(str(id)) for id in ids]
        return [item for item in items if item and not has_attribute(item, "doc(hidden)")]

    def definition(self, id: int) -> str:
        """Where an item is defined, which is the same in every crate's output."""
        if str(id) not in self.json["paths"]:
            raise Hidden
        return "::".join(self.json["paths"][str(id)]["path"])

    def exports(self, module: Json = None, prefix: str = "") -> Iterator[tuple[str, int]]:
        """Every public path, with the id of what it leads to."""
        module = module or self.json["index"][str(self.json["root"])]
        for item in self.shown(module["inner"]["module"]["items"]):
            what, inner = kind(item["inner"])
            if what == "use" and inner["is_glob"]:
                raise NotImplementedError(f"a glob re-export of {inner['source']}")
            target = inner if what == "use" else item
            path = f"{prefix or self.alias}::{target['name']}"
            yield path, target["id"]
            if what == "module":
                yield from self.exports(item, path)


@dataclass
class Printer:
    """Turns rustdoc's types and bounds back into Rust."""

    crate: Crate
    # The public path of each of our definitions.
    public: dict[str, str]
    # What stands for `Self`, or for a type parameter.
    substitutes: dict[str, str] = field(default_factory=dict)
    # What stands for a lifetime that was left out.
    elided: str = ""
    # What is added to the bounds of each `impl Trait`.
    extra_bound: str = ""

    def name(self, id: int) -> str:
        definition = self.crate.definition(id)
        if definition in self.public:
            return self.public[definition]
        if definition.startswith("staircase_"):
            raise Hidden
        for pattern, replacement in FOREIGN:
            if found := re.fullmatch(pattern, definition):
                return found.expand(replacement)
        raise NotImplementedError(definition)

    def path(self, path: Json, more: tuple[str, ...] = ()) -> str:
        what, args = kind(path["args"] or {"angle_bracketed": {"args": [], "constraints": []}})
        if what == "parenthesized":
            inputs = ", ".join(map(self.type, args["inputs"]))
            return f"{self.name(path['id'])}({inputs}) -> {self.type(args['output'])}"
        parts = []
        for what, arg in map(kind, args["args"]):
            if what == "lifetime":
                parts.append(self.elided if arg == "'_" and self.elided else arg)
            else:
                parts.append(self.type(arg))
        for constraint in args["constraints"]:
            parts.append(
                f"{constraint['name']} = {self.type(constraint['binding']['equality']['type'])}"
            )
        return self.name(path["id"]) + angled([*parts, *more])

    def type(self, tagged: Json) -> str:
        what, it = kind(tagged or {"tuple": []})
        match what:
            case "primitive" | "generic":
                return str(self.substitutes.get(it, it))
            case "resolved_path":
                return self.path(it)
            case "borrowed_ref":
                mutable = "mut " if it["is_mutable"] else ""
                referent = self.type(it["type"])
                if kind(it["type"])[0] in ("impl_trait", "dyn_trait"):
                    referent = f"({referent})"
                return f"&{it['lifetime'] or self.elided} {mutable}{referent}"
            case "slice":
                return f"[{self.type(it)}]"
            case "array":
                return f"[{self.type(it['type'])}; {it['len']}]"
            case "tuple":
                return "(" + "".join(f"{self.type(part)}," for part in it) + ")"
            case "impl_trait":
                return f"impl {self.bounds(it)}{self.extra_bound}"
            case "dyn_trait":
                traits = [self.path(part["trait"]) for part in it["traits"]]
                return "dyn " + " + ".join(filter(None, [*traits, it["lifetime"]]))
            case "qualified_path" if it["trait"] and it["trait"]["path"]:
                return f"<{self.type(it['self_type'])} as {self.path(it['trait'])}>::{it['name']}"
            case "qualified_path":
                return f"{self.type(it['self_type'])}::{it['name']}"
        raise NotImplementedError(what)

    def bounds(self, bounds: list[Json]) -> str:
        parts = []
        for what, it in map(kind, bounds):
            if what == "trait_bound":
                parts.append(("?" if it["modifier"] == "maybe" else "") + self.path(it["trait"]))
            elif what == "use":
                parts.append(f"use<{', '.join(kind(captured)[1] for captured in it)}>")
            else:
                parts.append(it)
        return " + ".join(parts)

    def generics(self, *lists: Json) -> tuple[list[str], list[str]]:
        """The parameters, lifetimes first, and all that is required of them."""
        names = []
        predicates = []
        for generics in lists:
            for parameter in generics["params"]:
                what, it = kind(parameter["kind"])
                if it.get("is_synthetic"):
                    continue
                names.append(parameter["name"])
                if what == "type" and it["bounds"]:
                    predicates.append(f"{parameter['name']}: {self.bounds(it['bounds'])}")
            for what, it in map(kind, generics["where_predicates"]):
                if what == "bound_predicate":
                    predicates.append(f"{self.type(it['type'])}: {self.bounds(it['bounds'])}")
                else:
                    predicates.append(f"{it['lifetime']}: {' + '.join(it['outlives'])}")
        return sorted(names, key=lambda name: not name.startswith("'")), predicates
