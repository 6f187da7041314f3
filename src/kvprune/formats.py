"""The header that every stored file carries: what it is, and in which version."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from kvprune.errors import KVPruneError
from kvprune.files import PathLike, atomic_path, existing_file


@dataclass(frozen=True)
class Format:
    """One kind of stored file. `version` is the one written, and the newest that can be read."""

    kind: str
    version: int
    checked_from: int = 1  # the first version whose tensors carry a checksum
    public: bool = False  # whether it holds nobody's text, so that other users may read it

    def header(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        return {"format": f"kvprune-{self.kind}", "format_version": self.version, **fields}

    def check(self, header: Any, path: PathLike) -> None:
        if not isinstance(header, dict) or header.get("format") != f"kvprune-{self.kind}":
            raise KVPruneError(f"{path} is not a kvprune {self.kind} file. Check the path.")
        with self.parsing(path):
            version = int(header["format_version"])
        if version > self.version:
            raise KVPruneError(
                f"{path} has a newer format version ({version}) than this kvprune reads ({self.version}). "
                "Upgrade kvprune."
            )

    @contextmanager
    def parsing(self, path: PathLike) -> Iterator[None]:
        """Turns whatever goes wrong while a file's content is taken apart into one clear error."""
        try:
            yield
        except KVPruneError:
            raise
        except (
            SafetensorError,
            ArithmeticError,
            AttributeError,
            LookupError,
            TypeError,
            ValueError,
        ) as error:
            raise KVPruneError(
                f"{path} is cut short or damaged, or is no {self.kind} file ({error}). Copy or make it again."
            ) from None

    def write_tensors(
        self, path: PathLike, tensors: Mapping[str, torch.Tensor], fields: Mapping[str, Any]
    ) -> None:
        metadata = {name: json.dumps(value) for name, value in fields.items()}
        metadata |= {name: str(value) for name, value in self.header({}).items()}
        on_cpu = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
        metadata["checksum"] = _checksum(on_cpu, metadata)
        with atomic_path(path, self.public) as temporary:
            try:
                save_file(on_cpu, temporary, metadata)
            except SafetensorError as error:
                raise OSError(str(error)) from None

    def read_tensors(self, path: PathLike) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
        file = existing_file(path)
        with self.parsing(path), safe_open(file, framework="pt") as opened:
            metadata = opened.metadata()
            self.check(metadata, path)
            # Cloned, so that nothing stays mapped to a file that may be replaced.
            tensors = {name: opened.get_tensor(name).clone() for name in opened.keys()}  # noqa: SIM118
            stated = metadata.pop("checksum", None)
            checked = stated is not None or int(metadata["format_version"]) >= self.checked_from
            if checked and stated != _checksum(tensors, metadata):
                raise ValueError("its checksum does not match")
            return tensors, {name: json.loads(text) for name, text in metadata.items() if name != "format"}


def _checksum(tensors: Mapping[str, torch.Tensor], metadata: Mapping[str, str]) -> str:
    """Of contiguous tensors on the CPU."""
    layout = {name: [str(tensor.dtype), *tensor.shape] for name, tensor in tensors.items()}
    digest = hashlib.sha256(json.dumps([metadata, layout], sort_keys=True).encode())
    for name in sorted(tensors):
        if count := tensors[name].numel():
            digest.update(tensors[name].as_strided((count,), (1,)).view(torch.uint8).numpy().data)
    return digest.hexdigest()
