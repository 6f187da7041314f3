"""Digests of the files that decide a batch job's answers, which may be replaced under the same names."""

import hashlib
import os
from contextlib import nullcontext
from functools import lru_cache
from pathlib import Path

from kvprune.progress import announced
from kvprune.serving.config import Settings

# Not everything in the folder, where a job's own files may lie too.
_OF_A_MODEL = (
    "*model*.safetensors",
    "*-of-*.safetensors",
    "*config.json",
    "chat_template.*",
    "tokenizer.*",
    "tekken.json",
    "vocab.*",
    "merges.txt",
)
_WORTH_A_NOTICE = 10**9


def contents(settings: Settings) -> dict[str, str]:
    """By what a refusal calls each. A model whose files are not on this machine, or not yet, is left out."""
    files = {name: getattr(settings.policy, name, None) for name in ("profile", "gates")}
    groups = {name: [Path(file)] for name, file in files.items() if isinstance(file, str | os.PathLike)}
    groups["model"] = _model_files(settings.model)
    return {name: _digest(tuple(map(_stamped, group))) for name, group in groups.items() if group}


def _model_files(name: str) -> list[Path]:
    if (path := Path(name).expanduser()).is_file():
        return [path]
    if path.is_dir():
        return sorted({file for pattern in _OF_A_MODEL for file in path.glob(pattern) if file.is_file()})
    from huggingface_hub import try_to_load_from_cache

    try:
        config = try_to_load_from_cache(name, "config.json")
    except (OSError, ValueError):
        return []
    # Which of its other files have been downloaded depends on what else has run here.
    return sorted(Path(config).parent.glob("model*.safetensors")) if isinstance(config, str) else []


def _stamped(file: Path) -> tuple[Path, int, int]:
    status = file.stat()
    return file, status.st_size, status.st_ctime_ns


@lru_cache(maxsize=8)
def _digest(files: tuple[tuple[Path, int, int], ...]) -> str:
    whole = hashlib.sha256()
    for file, size, _ in files:
        notice = announced(f"Taking the checksum of {file.name}") if size > _WORTH_A_NOTICE else nullcontext()
        with notice, file.open("rb") as opened:
            whole.update(hashlib.file_digest(opened, "sha256").digest())
    return whole.hexdigest()
