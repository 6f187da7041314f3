"""A chat's images, from their files to the tokens and tensors of a vision model."""

import hashlib
import io
import threading
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers

from kvprune.chat_template import ChatTemplate
from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.loading import load_processor
from kvprune.serving.engine.sequence import Media
from kvprune.serving.protocol.fields import Json
from kvprune.serving.refusal import Refusal

_MOST_IMAGES = 16  # a processor enlarges small ones, so pixels alone bound nothing
_FORMATS = ("PNG", "JPEG", "WEBP", "GIF")


def processor_of(name: str) -> Any:
    """None for a model that takes no images. If the name is wrong, loading the model will say so."""
    config, path = None, Path(name).expanduser()
    if not path.is_file():
        with suppress(OSError, ValueError):
            source = path if path.exists() else name
            config = transformers.AutoConfig.from_pretrained(source, trust_remote_code=False)
    if not hasattr(config, "vision_config"):
        return None
    try:
        processor = load_processor(name)
    except KVPruneError as error:
        warnings.warn(f"Requests with images will be refused. {error}", KVPruneWarning, stacklevel=2)
        return None
    return processor if hasattr(processor, "image_processor") else None


class ImageReader:
    def __init__(self, processor: Any, image_token: int, max_pixels: int) -> None:
        self.template = ChatTemplate(processor.tokenizer, processor.chat_template)
        self.max_pixels = max_pixels
        self._processor, self._image_token = processor, image_token
        self._lock = threading.Lock()  # a processor changes its tokenizer's settings as it goes

    def encode(self, messages: list[Json], rendered: str) -> tuple[list[int], np.ndarray, Media]:
        """The prompt's tokens, its key for reuse, and its images."""
        parts = [part for each in messages if isinstance(each["content"], list) for part in each["content"]]
        files = [part["image"] for part in parts if "image" in part]
        tokens = self._inputs(rendered, files)["input_ids"][0].tolist()
        key = np.array(tokens, np.int64)
        if not len(places := np.flatnonzero(key == self._image_token)):
            raise Refusal("The model's chat template leaves the images out.", "messages")
        digest = hashlib.sha256(b"".join(hashlib.sha256(file).digest() for file in files)).digest()
        key[places] = -1 - int.from_bytes(digest[:8]) // 2
        # With the tokens that open and close an image, by which some models find it.
        start, end = max(0, int(places[0]) - 1), min(len(tokens), int(places[-1]) + 2)
        # The tensors can be a thousand times the files, so a waiting request does not hold them.
        return tokens, key, Media(start, end, partial(self._inputs, rendered, files))

    def _inputs(self, rendered: str, files: list[bytes]) -> Json:
        images, tokenizer = self._decoded(files), self._processor.tokenizer
        opened = bool(tokenizer.bos_token) and rendered.startswith(tokenizer.bos_token)
        with self._lock:
            try:
                options = {"add_special_tokens": not opened, "return_tensors": "pt"}
                inputs = dict(self._processor(text=[rendered], images=[images], **options))
            except (ValueError, IndexError) as error:
                raise Refusal(f"The model's processor refuses these images: {error}", "messages") from None
            inputs.pop("attention_mask", None)
            return self._with_text_restored(inputs) if self.template.quotes(rendered) else inputs

    def _with_text_restored(self, inputs: Json) -> Json:
        """The processor has tokenized placeholders, which stand for control tokens that a user wrote."""
        before = inputs["input_ids"]
        text = self._processor.tokenizer.decode(before[0], clean_up_tokenization_spaces=False)
        tokens = self.template.tokenize(text)
        restored = {"input_ids": torch.tensor([tokens])}
        for name in (name for name in inputs if name.endswith("token_type_ids")):
            types = dict(zip(before[0].tolist(), inputs[name][0].tolist(), strict=True))
            restored[name] = torch.tensor([[types.get(token, 0) for token in tokens]])
        return inputs | restored

    def _decoded(self, files: list[bytes]) -> list[Any]:
        from PIL import Image, ImageOps

        if len(files) > _MOST_IMAGES:
            raise Refusal(f"A request may have up to {_MOST_IMAGES} images.", "messages")
        try:
            images = [Image.open(io.BytesIO(file), formats=_FORMATS) for file in files]  # reads the headers
            if sum(image.width * image.height for image in images) <= self.max_pixels:
                return [_opaque(ImageOps.exif_transpose(image)) for image in images]
        except Image.DecompressionBombError:
            pass
        except (OSError, ValueError, SyntaxError):
            raise Refusal(f"An image is damaged, or is none of {', '.join(_FORMATS)}.", "messages") from None
        raise Refusal(
            f"A request's images may have {self.max_pixels:,} pixels in all. Shrink them.", "messages"
        )


def _opaque(image: Any) -> Any:
    """On white, since dark writing on a transparent ground would otherwise be lost."""
    from PIL import Image

    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA")).convert("RGB")
