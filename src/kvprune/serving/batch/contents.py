"""Digests of the files that decide a batch job's answers, which may be replaced under the same names."""

import os
from pathlib import Path

from kvprune.model_files import digest, folder_of, settings_digests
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


def contents(settings: Settings) -> dict[str, str]:
    """By what a refusal calls each. A model whose files are not on this machine, or not yet, is left out."""
    files = {name: getattr(settings.policy, name, None) for name in ("profile", "gates")}
    groups = {name: [Path(file)] for name, file in files.items() if isinstance(file, str | os.PathLike)}
    groups["model"] = _model_files(settings.model)
    return {name: digest(group) for name, group in groups.items() if group} | settings_digests(settings.model)


def _model_files(name: str) -> list[Path]:
    if (path := Path(name).expanduser()).is_file():
        return [path]
    if path.is_dir():
        return sorted({file for pattern in _OF_A_MODEL for file in path.glob(pattern) if file.is_file()})
    folder = folder_of(name)
    return sorted(folder.glob("model*.safetensors")) if folder else []
