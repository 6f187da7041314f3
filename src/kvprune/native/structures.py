"""ctypes structures, read from the C that declares them."""

import ctypes
import re
from pathlib import Path
from typing import Any

_PLAIN = {"size": ctypes.c_int64, "int": ctypes.c_int32, "float": ctypes.c_float}


def declared_in(file: Path, *names: str) -> list[Any]:
    """Members are pointers, numbers, and structures that are named earlier. A pointer takes an address."""
    text, known = re.sub(r"//.*", "", file.read_text(encoding="utf-8")), dict[str, Any](_PLAIN)
    bodies = {name: body for body, name in re.findall(r"typedef struct \{([^{}]*)\} (\w+);", text)}
    for name in names:
        fields = [
            (member, ctypes.c_void_p if star else known[kind])
            for kind, members in re.findall(r"(?:const )?(\w+) ([^;]+);", bodies[name])
            for star, member in re.findall(r"(\*?)(\w+)", members)
        ]
        known[name] = type(name, (ctypes.Structure,), {"_fields_": fields, "__slots__": ()})
    return [known[name] for name in names]
