"""What each part of Auto is worth: perplexity over the full cache, with one part taken out at a time.

python benchmarks/ablation.py --file data/wikitext2-test.txt
python benchmarks/ablation.py --save profiles    # writes each as a profile, for `kvprune eval --profile`
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import kvprune
from kvprune.calibration.library import find_profile
from kvprune.calibration.search import BASE
from kvprune.files import read_text
from kvprune.loading import load_model


def variants(profile):
    def each_setting(**changes):
        return replace(profile, settings=tuple(replace(setting, **changes) for setting in profile.settings))

    curves = profile.curves
    alike = np.broadcast_to(1 / curves.slots, curves.text.shape)
    return {
        "Auto": profile,
        "no summary slot": each_setting(summary=0.0),
        "no novelty bonus": each_setting(novelty=0.0),
        "no salience bonus": each_setting(salience=0.0),
        "no bonus": each_setting(novelty=0.0, salience=0.0),
        "one setting for all heads": each_setting(**{n: v for n, v in vars(BASE).items() if n != "probe"}),
        "no repeated spans": replace(profile, curves=replace(curves, recall=0 * curves.recall)),
        "equal slots for all heads": replace(profile, curves=replace(curves, text=alike, recall=0 * alike)),
    }


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("--file")
    task.add_argument("--save", type=Path, help="a folder")
    parser.add_argument("--budget", default="20%")
    parser.add_argument("--windows", type=int, default=4)
    parser.add_argument("--length", type=int, default=1024)
    arguments = parser.parse_args()

    model, tokenizer = load_model(arguments.model, pack_for=512)
    if arguments.save:
        arguments.save.mkdir(exist_ok=True)
        for name, profile in variants(find_profile(model, None)).items():
            profile.save(arguments.save / f"{name.lower().replace(' ', '-')}.json")
        return
    tokens = torch.tensor(tokenizer(read_text(arguments.file), verbose=False).input_ids)
    starts = np.linspace(0, len(tokens) - arguments.length, arguments.windows).astype(int)
    windows = [tokens[None, start : start + arguments.length] for start in starts]

    def loss(policy):
        return np.mean([model(w, labels=w, cache=kvprune.PrunedCache(model, policy)).loss for w in windows])

    full = loss(kvprune.H2O(1.0))
    for name, profile in variants(find_profile(model, None)).items():
        print(f"{name}: {math.expm1(loss(kvprune.Auto(arguments.budget, profile)) - full):+.1%}", flush=True)


if __name__ == "__main__":
    main()
