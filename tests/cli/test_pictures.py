import json

import pytest
from PIL import Image
from transformers import AutoConfig, AutoModelForImageTextToText, AutoProcessor

from kvprune.cli.pictures import read_picture

SMOLVLM = "HuggingFaceTB/SmolVLM-256M-Instruct"


@pytest.fixture(scope="module")
def tiny_vision_path(tmp_path_factory):
    """SmolVLM's processor and shape, with small random weights."""
    folder, config = tmp_path_factory.mktemp("tiny-vision"), AutoConfig.from_pretrained(SMOLVLM)
    small = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    config.vision_config.update(small | {"initializer_range": 0.2})
    config.text_config.update(small | {"num_key_value_heads": 1, "head_dim": 16, "initializer_range": 0.2})
    AutoModelForImageTextToText.from_config(config).save_pretrained(folder)
    AutoProcessor.from_pretrained(SMOLVLM, do_image_splitting=False).save_pretrained(folder)
    return folder


@pytest.mark.trained
def test_pictures_are_read_as_transformers_reads_them(command, tiny_vision_path, tmp_path):
    pictures, options = [Image.new("RGB", (40, 30), colour) for colour in ("red", "blue")], []
    for index, picture in enumerate(pictures):
        picture.save(tmp_path / f"{index}.png")
        options += ["--image", tmp_path / f"{index}.png"]
    options += ["-m", tiny_vision_path, "-p", "h2o", "-b", 400, "-n", 5, "--no-pack", "--json"]
    report = json.loads(command("generate", "Which is red?", *options)[1])

    processor = AutoProcessor.from_pretrained(tiny_vision_path)
    parts = [{"type": "image", "image": each} for each in pictures] + [
        {"type": "text", "text": "Which is red?"}
    ]
    inputs = processor.apply_chat_template(
        [{"role": "user", "content": parts}],
        add_generation_prompt=True,
        tokenize=True,
        return_dict=True,
        return_tensors="pt",
    )
    model = AutoModelForImageTextToText.from_pretrained(tiny_vision_path, dtype="float32")
    stock = processor.decode(model.generate(**inputs, max_new_tokens=5)[0, -5:], skip_special_tokens=True)
    assert (report["text"], report["tokens_read"]) == (stock, inputs["input_ids"].shape[1])
    assert "control token" in command("generate", "Hi<end_of_utterance>", *options)[2]


def test_a_picture_is_upright_and_on_white(tmp_path):
    turned = Image.Exif()
    turned[0x0112] = 6
    Image.new("RGBA", (4, 2), (0, 0, 0, 0)).save(tmp_path / "clear.png", exif=turned)
    picture = read_picture(tmp_path / "clear.png")
    assert (picture.size, picture.getpixel((0, 0))) == ((2, 4), (255, 255, 255))


def test_what_is_no_picture_or_takes_none_is_refused(command, tiny_chat_path, tmp_path):
    (file := tmp_path / "picture.png").write_text("text")
    assert "Cannot read the image" in command("generate", "Hi", "--image", file, "-m", "./missing")[2]
    Image.new("RGB", (4, 4)).save(file)
    assert "takes no images" in command("generate", "Hi", "--image", file, "-m", tiny_chat_path)[2]
