"""Self-contained pages. Each is a template, a style sheet and a script, which shows its data as text."""

import json
import sys
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment

from kvprune.files import atomic_path


def write_page(page: str, data: dict[str, Any], path: Path) -> None:
    def read(*names: str) -> str:
        return "\n".join((files(__package__) / name).read_text("utf-8") for name in names)

    assets = {kind: read(f"common.{kind}", f"{page}.{kind}") for kind in ("css", "js")}
    # With every "<" spelled as an escape, no text can end the element that holds it.
    embedded = json.dumps(data).replace("<", "\\u003c")
    text = Environment(autoescape=True).from_string(read(f"{page}.html")).render(data=embedded, **assets)
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
    print(f"Wrote {path}", file=sys.stderr)


def short_name(model: str) -> str:
    """A page is passed on, and a local path is nobody else's business."""
    return model.replace("\\", "/").rstrip("/").rpartition("/")[2]
