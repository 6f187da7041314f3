"""How deep a JSON schema goes, once its references are followed."""

from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import unquote

from kvprune.serving.protocol.fields import containers_in, levels_of


def depth_of(schema: Mapping[str, Any]) -> int:
    """Each object, list and reference on the way counts as one. A reference back into that way ends it."""
    named = dict(_names(schema))
    depths, way = {id(schema): 0}, [(schema, _below(schema, schema, named), 0)]
    while way:
        node, below, visited = way.pop()
        if visited == len(below):
            depths[id(node)] = 1 + max((depths[id(each)] for each in below), default=0)
            continue
        way.append((node, below, visited + 1))
        if id(child := below[visited]) not in depths:
            depths[id(child)] = 0
            way.append((child, _below(child, schema, named), 0))
    return depths[id(schema)]


def _names(schema: Any) -> Iterator[tuple[str, Any]]:
    for node in (each for level in levels_of(schema) for each in level if isinstance(each, dict)):
        for keyword, prefix in (("$id", ""), ("$anchor", "#")):
            if isinstance(name := node.get(keyword), str):
                yield prefix + name, node


def _below(node: Any, root: Any, named: Mapping[str, Any]) -> list[Any]:
    reference = node.get("$ref") if isinstance(node, dict) else None
    target = (
        named.get(reference) or _pointed_at(reference, root, named) if isinstance(reference, str) else None
    )
    return containers_in([target]) + containers_in(node)


def _pointed_at(reference: str, root: Any, named: Mapping[str, Any]) -> Any:
    resource, _, pointer = reference.partition("#")
    node: Any = named.get(resource) if resource else root
    try:
        for step in unquote(pointer).split("/")[1:]:
            node = node[int(step) if isinstance(node, list) else step.replace("~1", "/").replace("~0", "~")]
    except (LookupError, TypeError, ValueError):
        return None  # the grammar's compiler says what is wrong with it
    return node
