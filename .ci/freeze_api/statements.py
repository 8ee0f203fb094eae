"""For each kind of item, the Rust statements that compile only while it keeps its promises."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from rustdoc import Hidden, Json, Printer, angled, has_attribute, kind

# No program can name these, or none leans on them.
IGNORED_TRAITS = {
    "Drop",
    "Freeze",
    "RefUnwindSafe",
    "StructuralPartialEq",
    "UnsafeUnpin",
    "UnwindSafe",
}

# Protobuf messages may gain fields, and prost derives these only while every field has them.
DERIVED_FROM_FIELDS = {"Copy", "Eq", "Hash"}
GENERATED = "proto::v1::"

# The futures of a gRPC client are `Send` only if its transport's are, and the bounds of its
# `with_interceptor` are ambiguous for a transport that is left open.
TRANSPORT = {"T": "tonic::transport::Channel"}

NO_GENERICS: Json = {"params": [], "where_predicates": []}


def where(predicates: list[str]) -> str:
    return f" where {', '.join(predicates)}" if predicates else ""


def use_function(printer: Printer, path: str, function: Json, outer: Json) -> Iterator[str]:
    """Pins a signature: as a function pointer if it can be one, and else by a call."""
    name = path.rsplit("::", 1)[1]
    signature = function["sig"]
    is_async = function["header"]["is_async"]
    is_const = function["header"]["is_const"]
    if "_client::" in path and outer["params"] and (is_async or name == "with_interceptor"):
        owner = printer.substitutes["Self"].replace("<T>", f"<{TRANSPORT['T']}>")
        printer = replace(printer, substitutes={"Self": owner, **TRANSPORT})
        path = f"<{owner}>::{name}"
        outer = NO_GENERICS
    parameters, predicates = printer.generics(outer, function["generics"])
    predicates = [it for it in predicates if TRANSPORT["T"] not in it]

    # Outside a method, the borrow of `self` needs a name for the result to refer to.
    names = [f"a{i}" for i in range(len(signature["inputs"]))]
    inputs = [printer.type(type) for _, type in signature["inputs"]]
    output = printer.type(signature["output"])
    lifetimes = []
    if inputs and signature["inputs"][0][0] == "self" and inputs[0].startswith("& "):
        tied = replace(printer, elided="'s").type(signature["output"])
        if tied != output or "impl " in output:
            lifetimes = ["'s"]
            inputs[0] = "&'s" + inputs[0][1:]
            output = tied

    is_generic = parameters or any("impl " in type for type in [*inputs, output])
    if not (is_async or is_const or is_generic):
        binder = f"for{angled(lifetimes)} " if lifetimes else ""
        yield f"let _: {binder}fn({', '.join(inputs)}) -> {output} = {path};"
        return

    def wrapper(name: str, inputs: list[str], rest: str) -> str:
        arguments = ", ".join(f"{name}: {type}" for name, type in zip(names, inputs))
        return f"fn {name}{angled(lifetimes + parameters)}({arguments}){rest}"

    call = f"{path}({', '.join(names)})"
    if not is_async:
        qualifier = "const " if is_const else ""
        yield qualifier + wrapper(name, inputs, f" -> {output}{where(predicates)} {{ {call} }}")
        return
    if is_generic:
        yield wrapper(name, inputs, f"{where(predicates)} {{ future_of::<{output}>({call}) }}")
        # A future holds its arguments, so it can be `Send` only if they are.
        name += "_is_send"
        sendable = replace(printer, extra_bound=" + Send")
        inputs[1:] = [sendable.type(type) for _, type in signature["inputs"][1:]]
        predicates += [f"{it}: Send" for it in parameters if not it.startswith("'")]
    yield wrapper(name, inputs, f"{where(predicates)} {{ send_future_of::<{output}>({call}) }}")


def use_members(printer: Printer, owner: str, ids: list[int | None], outer: Json) -> Iterator[str]:
    """Uses the functions and constants of an `impl` block or a trait."""
    for item in printer.crate.shown(ids):
        what, it = kind(item["inner"])
        path = f"{owner}::{item['name']}"
        if what == "function":
            yield from use_function(printer, path, it, outer)
        elif what == "assoc_const":
            yield f"const _: {printer.type(it['type'])} = {path};"


def use_impls(printer: Printer, path: str, ids: list[int | None]) -> Iterator[str]:
    """Uses a type's methods and traits."""
    traits = defaultdict(list)
    for item in printer.crate.shown(ids):
        impl = item["inner"]["impl"]
        if impl["blanket_impl"] or impl["is_negative"]:
            continue
        if not impl["trait"]:
            owner = printer.type(impl["for"])
            inside = replace(printer, substitutes={"Self": owner})
            prefix = f"<{owner}>" if "<" in owner else owner
            yield from use_members(inside, prefix, impl["items"], impl["generics"])
            continue
        trait = printer.crate.definition(impl["trait"]["id"]).rsplit("::", 1)[1]
        if trait in IGNORED_TRAITS or (path.startswith(GENERATED) and trait in DERIVED_FROM_FIELDS):
            continue
        try:
            owner = printer.type(impl["for"])
            inside = replace(printer, substitutes={"Self": owner}, elided="'static")
            associated = tuple(
                f"{member['name']} = {inside.type(member['inner']['assoc_type']['type'])}"
                for member in printer.crate.shown(impl["items"])
                if "assoc_type" in member["inner"]
            )
            bound = inside.path(impl["trait"], associated)
            parameters, predicates = inside.generics(impl["generics"])
        except Hidden:
            continue
        if trait == "Deserialize":
            traits[owner].append("serde::de::DeserializeOwned")
        elif not parameters:
            traits[inside.type(impl["for"])].append(bound)
        else:
            types = [it for it in parameters if not it.startswith("'")]
            yield (
                f"{{ fn needs{angled(parameters)}(){where([*predicates, f'{owner}: {bound}'])} {{}}"
                f" fn has{angled(parameters)}(){where(predicates)}"
                f" {{ needs::<{', '.join(types)}>() }} }}"
            )
    for owner, bounds in traits.items():
        for bound in sorted(bounds):
            yield f"implements!({owner}: {bound});"


def may_grow(path: str, item: Json) -> bool:
    return path.startswith(GENERATED) or has_attribute(item, "non_exhaustive")


def fields_of(printer: Printer, shape: Json) -> tuple[dict[str, str], bool]:
    """The types of the public fields of a struct or a variant, and whether there are no others."""
    _, it = kind(shape)
    ids = it["fields"] if isinstance(it, dict) else it or []
    shown = printer.crate.shown(ids)
    stripped = isinstance(it, dict) and it["has_stripped_fields"]
    types = {}
    for item in shown:
        try:
            types[item["name"]] = printer.type(item["inner"]["struct_field"])
        except Hidden:
            # The field is promised, but its type is not.
            types[item["name"]] = "_"
    return types, len(shown) == len(ids) and not stripped


def use_struct(printer: Printer, path: str, item: Json) -> Iterator[str]:
    fields, complete = fields_of(printer, item["inner"]["struct"]["kind"])
    body = [f"let _: {type} = it.{name};" for name, type in fields.items()]
    if complete and not may_grow(path, item):
        body.append(f"let {path} {{ {', '.join(f'{name}: _' for name in fields)} }} = it;")
    elif complete and path.startswith(GENERATED):
        body.append(f"let _ = {path} {{ ..Default::default() }};")
    if body:
        yield f"fn fields(it: {path}) {{ {' '.join(body)} }}"


def use_enum(printer: Printer, path: str, item: Json) -> Iterator[str]:
    variants = printer.crate.shown(item["inner"]["enum"]["variants"])
    for variant in variants:
        it = variant["inner"]["variant"]
        name = f"{path}::{variant['name']}"
        fields, _ = fields_of(printer, it["kind"])
        if has_attribute(variant, "non_exhaustive"):
            for member, type in fields.items():
                yield f"|it| if let {name} {{ {member}: it, .. }} = it {{ let _: {type} = it; }};"
        elif it["kind"] == "plain":
            yield f"let _: {path} = {name};"
        elif "tuple" in it["kind"]:
            yield f"let _: fn({', '.join(fields.values())}) -> {path} = {name};"
        else:
            arguments = ", ".join(f"{member}: {type}" for member, type in fields.items())
            yield f"|{arguments}| {name} {{ {', '.join(fields)} }};"
        if it["discriminant"]:
            yield f"const _: () = assert!({name} as i64 == {it['discriminant']['value']});"
    if not may_grow(path, item):
        arms = " ".join(f"{path}::{variant['name']} {{ .. }} => {{}}" for variant in variants)
        yield f"|it: {path}| match it {{ {arms} }};"


def use_item(printer: Printer, path: str, item: Json) -> Iterator[str]:
    """The statements that use all of one item."""
    what, it = kind(item["inner"])
    yield f"use {path} as _;"
    match what:
        case "module":
            pass
        case "constant":
            yield f"const _: {printer.type(it['type'])} = {path};"
        case "function":
            yield from use_function(printer, path, it, NO_GENERICS)
        case "type_alias":
            yield f"same(PhantomData::<{path}>, PhantomData::<{printer.type(it['type'])}>);"
        case "struct":
            yield from use_struct(printer, path, item)
            yield from use_impls(printer, path, it["impls"])
        case "enum":
            yield from use_enum(printer, path, item)
            yield from use_impls(printer, path, it["impls"])
        case "trait":
            # Programs may call a service trait, but not implement it.
            bound = {"trait": {"id": item["id"], "args": None}, "modifier": "none"}
            parameter = {"name": "S", "kind": {"type": {"bounds": [{"trait_bound": bound}]}}}
            inside = replace(printer, substitutes={"Self": "S"})
            yield from use_members(inside, "S", it["items"], NO_GENERICS | {"params": [parameter]})
        case _:
            raise NotImplementedError(what)
