"""How many of a full cache's answers about pictures stay under pruning.

python benchmarks/pictures.py --pictures 12
"""

import argparse
import random
import re
from collections import defaultdict
from itertools import cycle, islice, product

import torch
from PIL import Image, ImageDraw, ImageFont

import kvprune
from kvprune.evaluation.statistics import proportion
from kvprune.loading import load_model, load_processor
from kvprune.policies.named import named_policy

SIZE = 768
COLOURS = ("red", "green", "blue", "yellow", "purple", "orange")
WORDS = ("harbour", "window", "garden", "pencil", "winter", "market", "silver", "forest", "ticket", "bridge")
NUMBERS = ("zero", "one", "two", "three", "four", "five")


def shape(pen, draw):
    colour, kind = draw.choice(COLOURS), draw.choice(("circle", "square", "triangle"))
    x, y = (draw.randint(40, SIZE - 340) for _ in range(2))
    if kind == "triangle":
        pen.polygon((x, y + 300, x + 300, y + 300, x + 150, y), fill=colour)
    else:
        (pen.ellipse if kind == "circle" else pen.rectangle)((x, y, x + 300, y + 300), fill=colour)
    return {"What colour is the shape?": colour, "Which shape is this?": kind}


def circles(pen, draw):
    colour, count = draw.choice(COLOURS), draw.randint(2, 5)
    for x, y in draw.sample(list(product(range(48, SIZE, 256), repeat=2)), count):
        pen.ellipse((x, y, x + 160, y + 160), fill=colour)
    return {"How many circles are there?": NUMBERS[count], "What colour are the circles?": colour}


def word(pen, draw):
    colour, text = draw.choice(("red", "green", "blue", "purple")), draw.choice(WORDS)
    place = draw.randint(20, 200), draw.randint(40, SIZE - 200)
    pen.text(place, text.upper(), fill=colour, font=ImageFont.load_default(110))
    return {"Which word is written here?": text, "What colour is the writing?": colour}


def pictures(count, seed):
    """Each picture, with its questions and their answers."""
    draw = random.Random(seed)
    for paint in islice(cycle((word, circles, shape)), count):
        picture = Image.new("RGB", (SIZE, SIZE), "white")
        yield picture, paint(ImageDraw.Draw(picture), draw)


def words_of(answer):
    found = re.findall(r"\w+", answer.lower())
    return [NUMBERS[int(each)] if re.fullmatch("[0-5]", each) else each for each in found]


@torch.no_grad()
def answers(model, processor, picture, questions, policies):
    """For each question, its prompt's length and each policy's answer. The picture is encoded once."""
    encoded = None
    for question in questions:
        content = [{"type": "image"}, {"type": "text", "text": f"{question} Answer with one word."}]
        prompt = processor.apply_chat_template(
            [{"role": "user", "content": content}], add_generation_prompt=True
        )
        inputs = processor(text=prompt, images=[picture], return_tensors="pt").to(model.device)
        pixels = inputs.pop("pixel_values"), inputs.pop("pixel_attention_mask")
        encoded = encoded or model.model.get_image_features(*pixels, return_dict=True)
        length, found = inputs.input_ids.shape[1], {}
        for name, policy in policies.items():
            cache = {} if policy is None else {"cache": kvprune.PrunedCache(model, policy)}
            output = model.generate(
                **inputs, **cache, mm_encoder_outputs={"image": encoded}, max_new_tokens=6, do_sample=False
            )
            found[name] = words_of(processor.decode(output[0, length:], skip_special_tokens=True))
        yield length, found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolVLM-256M-Instruct", help="of SmolVLM's kind")
    parser.add_argument("--pictures", type=int, default=12, help="each has two questions")
    parser.add_argument("--edge", type=int, default=2048, help="pixels; each tile of 512 makes 64 tokens")
    parser.add_argument("--policies", default="auto,window")
    parser.add_argument("--budgets", default="20%,10%")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()

    model, processor = load_model(given.model, images=True)[0], load_processor(given.model)
    processor.image_processor.size = {"longest_edge": given.edge}
    cases = product(given.policies.split(","), given.budgets.split(","))
    policies = {"full": None} | {f"{name} at {budget}": named_policy(name, budget) for name, budget in cases}
    same, right = defaultdict(list), defaultdict(list)
    for picture, questions in pictures(given.pictures, given.seed):
        results = answers(model, processor, picture, questions, policies)
        for truth, (length, found) in zip(questions.values(), results, strict=True):
            print(
                f"{truth} ({length:,} tokens):",
                *(" ".join(each) for each in found.values()),
                sep=" | ",
                flush=True,
            )
            for name, answer in found.items():
                same[name].append(answer == found["full"])
                right[name].append(truth in answer)

    print("\n| Cache | The full cache's answer (95% interval) | Right |\n|---|---|---|")
    for name, hits in same.items():
        share = proportion(hits)
        stays = f"{sum(hits)} of {len(hits)} ({share['low']:.0%} to {share['high']:.0%})"
        print(f"| {name} | {'' if name == 'full' else stays} | {sum(right[name])} |")


if __name__ == "__main__":
    main()
