"""A model's files on this machine, and digests of them: they may be replaced under the same names."""

import hashlib
from collections.abc import Iterable
from contextlib import nullcontext, suppress
from functools import lru_cache
from pathlib import Path

from kvprune.progress import announced

# Beside the weights, these decide what a model reads, what it computes and where it stops.
_SETTINGS = (
    "chat_template.jinja",
    "chat_template.json",
    "tokenizer_config.json",
    "tokenizer.json",
    "tokenizer.model",
    "tekken.json",
    "vocab.json",
    "merges.txt",
    "special_tokens_map.json",
    "added_tokens.json",
    "config.json",
    "generation_config.json",
    "processor_config.json",
    "preprocessor_config.json",
)
_TEMPLATES = "additional_chat_templates"
_WORTH_A_NOTICE = 10**9


def folder_of(name: str) -> Path | None:
    """A local model's folder, or what has been downloaded of one on the Hub."""
    if name and (path := Path(name).expanduser()).is_dir():
        return path
    config = _cached(name, "config.json")
    return Path(config).parent if isinstance(config, str) else None


def _cached(name: str, file: str) -> object:
    """Its path; or None if it was never asked for; or something else if the model has no such file."""
    from huggingface_hub import try_to_load_from_cache

    with suppress(OSError, ValueError):
        return try_to_load_from_cache(name, file)
    return None


def settings_digests(name: str) -> dict[str, str]:
    """By file, and empty for one that the model lacks. One that may yet be downloaded is left out."""
    if name and (path := Path(name).expanduser()).is_file():
        return {path.name: digest([path])}  # a GGUF file holds them all
    if (folder := folder_of(name)) is None:
        return {}
    is_local = folder == Path(name).expanduser()
    found = {
        file: digest([folder / file]) if (folder / file).is_file() else ""
        for file in _SETTINGS
        if is_local or _cached(name, file) is not None
    }
    if "tokenizer_config.json" in found:  # they are downloaded with it
        found[_TEMPLATES] = digest(sorted(folder.glob(f"{_TEMPLATES}/*.jinja")))
    return found


def changed_since(then: dict[str, str], now: dict[str, str]) -> str | None:
    """The first name that both know, with another digest."""
    return next((name for name, old in then.items() if now.get(name, old) != old), None)


def digest(files: Iterable[Path]) -> str:
    return _digest(tuple((file, (status := file.stat()).st_size, status.st_ctime_ns) for file in files))


@lru_cache(maxsize=32)
def _digest(files: tuple[tuple[Path, int, int], ...]) -> str:
    whole = hashlib.sha256()
    for file, size, _ in files:
        notice = announced(f"Taking the checksum of {file.name}") if size > _WORTH_A_NOTICE else nullcontext()
        with notice, file.open("rb") as opened:
            whole.update(hashlib.file_digest(opened, "sha256").digest())
    return whole.hexdigest()
