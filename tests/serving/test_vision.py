import base64
import io

import pytest
import torch
import transformers

from families import build
from kvprune import H2O, PrunedCache
from kvprune.serving.config import Settings
from kvprune.serving.refusal import Refusal
from kvprune.serving.service import Service
from serving.tools import answer, byte_tokenizer, count_reads, finish, submit

Image = pytest.importorskip("PIL.Image")

TEMPLATE = (
    "{% for m in messages %}[{{ m.role }}]{% for part in m.content %}"
    "{{ 'PLACE' if part.type == 'image' else part.text }}{% endfor %}{% endfor %}[assistant]"
)
SIZE = {"height": 32, "width": 32}


def make_processor(family):
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(["<image>", "<open>", "<close>"], special_tokens=True)
    if family == "llava":
        images = transformers.CLIPImageProcessorPil(size=SIZE, crop_size=SIZE)
        options = {
            "patch_size": 8,
            "vision_feature_select_strategy": "default",
            "num_additional_image_tokens": 1,
        }
        return transformers.LlavaProcessor(
            images, tokenizer, chat_template=TEMPLATE.replace("PLACE", "<image>"), **options
        )
    names = {"image_token": "<image>", "boi_token": "<open>", "eoi_token": "<close>"}
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizer.backend_tokenizer, extra_special_tokens=names
    )
    images = transformers.Gemma3ImageProcessorPil(size=SIZE)
    return transformers.Gemma3Processor(
        images, tokenizer, TEMPLATE.replace("PLACE", "<open>"), image_seq_length=16
    )


@pytest.fixture(scope="module", params=["llava", "gemma3"])
def vision(request, tmp_path_factory):
    """A tiny random model, its processor, and a way to serve them from their folder."""
    folder = tmp_path_factory.mktemp(request.param)
    model, processor = build(request.param)[0], make_processor(request.param)
    model.resize_token_embeddings(260, mean_resizing=False)
    model.config.image_token_id = 256
    model.generation_config.eos_token_id = None
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    return model, processor, Settings(str(folder), H2O(64), pack=False, max_pixels=5000)


def picture(colour, size=(40, 30)):
    image = Image.new("RGB", size, colour)
    image.putpixel((3, 3), (9, 9, 9))
    return image


def part(image, kind="PNG"):
    file = io.BytesIO()
    image.save(file, kind)
    return url(f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}")


def url(text):
    return {"type": "image_url", "image_url": {"url": text}}


def asking(*parts):
    return [
        {
            "role": "user",
            "content": [{"type": "text", "text": each} if isinstance(each, str) else each for each in parts],
        }
    ]


def alone(model, processor, *parts):
    messages = asking(
        *(each if isinstance(each, str) else {"type": "image", "image": each} for each in parts)
    )
    inputs = processor.apply_chat_template(messages, tokenize=True, return_dict=True, return_tensors="pt")
    options = {
        "max_new_tokens": 6,
        "do_sample": False,
        "output_logits": True,
        "return_dict_in_generate": True,
    }
    output = model.generate(**inputs, cache=PrunedCache(model, H2O(64)), **options)
    logprobs = torch.cat(output.logits).log_softmax(-1).amax(-1)
    return output.sequences[0].tolist(), pytest.approx(logprobs.tolist(), abs=1e-4)


def written(sequence):
    return sequence.tokens, [each.logprob for each in sequence.logprobs]


def test_images_are_answered_in_a_batch_as_generate_answers_them(vision):
    model, processor, settings = vision
    service = Service.load(settings)
    service.engine.chunk = 12
    cases = [("Look at this: ", picture(colour), "What is it?") for colour in ("red", "blue")]
    cases += [(picture("red"), " and ", picture("blue")), ("No image",)]
    groups = [
        submit(
            service,
            messages=asking(*(each if isinstance(each, str) else part(each) for each in case)),
            max_tokens=6,
            logprobs=True,
        )
        for case in cases
    ]
    finish(service)
    expected = [alone(model, processor, *case) for case in cases]
    assert [written(group.sequences[0]) for group in groups] == expected
    assert written(groups[0].sequences[0]) != expected[1]


def test_an_image_is_not_read_twice_and_never_taken_for_another(vision):
    model, processor, settings = vision
    service, reads = Service(model, processor.tokenizer, settings, processor), count_reads(model)
    for colour, question, hit in (("red", "Who?", False), ("red", "Why?", True), ("blue", "Who?", False)):
        reads.clear()
        found = answer(
            service,
            messages=asking("A long enough start. " * 2, part(picture(colour)), question),
            max_tokens=6,
            logprobs=True,
        )
        assert (found.cached_tokens >= found.prompt.media.end) == hit
        assert not hit or sum(reads) < 30
        assert written(found) == alone(
            model, processor, "A long enough start. " * 2, picture(colour), question
        )


def test_an_image_token_that_a_user_writes_stays_text(vision):
    model, processor, settings = vision
    service = Service(model, processor.tokenizer, settings, processor)
    found = answer(service, messages=asking("<image><open>", part(picture("red"))), max_tokens=2)
    assert found.prompt.tokens.count(256) == 16
    assert processor.tokenizer.decode(found.prompt.tokens[:19]) == "[user]<image><open>"


def test_bad_images_are_refused(vision, make_service):
    model, processor, settings = vision
    service, whole = Service(model, processor.tokenizer, settings, processor), part(picture("red"))
    for parts, message in (
        ([url("http://127.0.0.1/cat.png")], "fetches no URL"),
        ([url("data:image/png;base64,@@")], "not valid base64"),
        ([url(whole["image_url"]["url"][:102])], "damaged"),
        ([part(picture("red"), "BMP")], "none of PNG"),
        ([part(picture("red", (60, 60)))] * 2, "5,000 pixels"),
        ([part(picture("red", (4, 4)))] * 17, "up to 16 images"),
    ):
        with pytest.raises(Refusal, match=message):
            submit(service, messages=asking(*parts))
    with pytest.raises(Refusal, match="reads no images"):
        submit(make_service(), messages=asking(whole))
