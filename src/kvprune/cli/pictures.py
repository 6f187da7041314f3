"""A prompt with pictures, for `generate --image`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kvprune.errors import KVPruneError, require_extra
from kvprune.files import existing_file


def read_picture(path: Path) -> Any:
    """As a viewer shows it: upright, and on white where it is transparent."""
    require_extra("images", "PIL")
    from PIL import Image, ImageOps

    file = existing_file(path)
    try:
        with Image.open(file) as opened:
            upright = ImageOps.exif_transpose(opened).convert("RGBA")
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise KVPruneError(f"Cannot read the image {path} ({error}). Give a PNG or JPEG file.") from None
    return Image.alpha_composite(Image.new("RGBA", upright.size, "white"), upright).convert("RGB")


def prompt_with_pictures(processor: Any, text: str, pictures: Sequence[Any]) -> dict[str, Any]:
    """The model's inputs. A text that places the pictures itself is taken as it is; others are a question."""
    mark = str(getattr(processor, "boi_token", None) or getattr(processor, "image_token", "<image>"))
    tokenizer = processor.tokenizer
    if mark in text:
        if text.count(mark) != len(pictures):
            raise KVPruneError(
                f"The prompt needs one {mark} for each of the {len(pictures)} images, or none."
            )
    elif not processor.chat_template:
        text = mark * len(pictures) + text
    elif control := [
        token.content
        for token in tokenizer.added_tokens_decoder.values()
        if token.special and token.content in text
    ]:
        raise KVPruneError(
            f"The question holds the control token {control[0]}. Leave it out, or write the whole prompt "
            f"yourself, with {mark} for each image."
        )
    else:
        parts = [{"type": "image"} for _ in pictures] + [{"type": "text", "text": text}]
        text = processor.apply_chat_template([{"role": "user", "content": parts}], add_generation_prompt=True)
    started = bool(tokenizer.bos_token) and text.startswith(tokenizer.bos_token)
    return dict(
        processor(text=[text], images=[list(pictures)], add_special_tokens=not started, return_tensors="pt")
    )
