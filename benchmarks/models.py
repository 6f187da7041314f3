"""Writes the table of docs/models.md, from a tiny random model of each family that the tests build.

python benchmarks/models.py
"""

import sys
import warnings
from pathlib import Path

import torch
import transformers
from transformers import CONFIG_MAPPING, AutoModelForCausalLM, AutoModelForImageTextToText, DynamicCache

import kvprune
from kvprune.hf import layers
from kvprune.hf.architecture import describe
from kvprune.hf.recurrent import CacheLayers

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "tests"))

import families  # noqa: E402
from support import varied_profile  # noqa: E402

START, END = "<!-- written by benchmarks/models.py -->\n", "<!-- end of the table -->\n"
TOKENS = 32_768
TRAINED = {"gpt2": "GPT-2", "llama": "SmolLM2", "idefics3": "SmolVLM-256M"}


def traits(model, found):
    shapes, attention = found.shapes, layers.attention_modules(model)[0]
    return {
        "images": model.config.model_type in families.VISION,
        "recurrent": found.recurrent,
        "windows": any(shape.window for shape in shapes),
        "chunks": any(shape.chunk for shape in shapes),
        "shared keys": found.shares_keys,
        "head sizes by layer": len({shape.dim for shape in shapes}) > 1,
        "sink logits": hasattr(attention, "sinks"),
    }


def state_bytes(model):
    """Of a model without weights, which cannot run whole: its recurrent modules read one token each."""
    config = layers.text_config(model)
    cache, token = DynamicCache(config=config), torch.empty(1, 1, config.hidden_size, dtype=model.dtype)
    for module in model.modules():
        if hasattr(module, "layer_idx") and any(isinstance(c, torch.nn.Conv1d) for c in module.children()):
            module(token, cache=cache)
    return sum(state.nbytes for state in CacheLayers(cache.layers).tensors().values())


def shares(kind, recurrent):
    """How the stock cache of the family's default configuration divides."""
    loader = AutoModelForImageTextToText if kind in families.VISION else AutoModelForCausalLM
    try:
        with torch.device("meta"):
            model = loader.from_config(CONFIG_MAPPING[kind](), dtype=torch.bfloat16)
            found = describe(model)
            state = state_bytes(model) if found.recurrent else 0
    except (AttributeError, TypeError, ValueError):  # some defaults make no model
        return "", ""
    if found.recurrent != recurrent:
        return "", ""
    attention = found.dense_bytes(TOKENS, torch.bfloat16)
    growing = sum(4 * TOKENS * s.heads * s.dim for s in found.shapes if not s.window and not s.chunk)
    return tuple(f"{part / (attention + state):.0%}" for part in (attention, growing))


def row(name):
    model, inputs = families.build(name)
    found, stock = describe(model), families.run(model, inputs, 4)[0]
    for policy in (kvprune.H2O(512), kvprune.Auto(512, varied_profile(model))):
        ours = families.run(model, inputs, 4, past_key_values=kvprune.PrunedCache(model, policy))[0]
        if not (ours - stock).abs().max() < 1e-3:
            sys.exit(f"{name} differs from stock under {type(policy).__name__}.")
    has = ", ".join(trait for trait, present in traits(model, found).items() if present)
    cells = (f"`{name}`", has, "yes" if found.endless else "no", *shares(name, found.recurrent))
    return f"| {' | '.join(cells)} | {TRAINED.get(name, 'random only')} |\n"


def main():
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity_error()
    head = f"| Model type | Tested with | Endless | Prunable | Grows | Weights that ran |\n{'|---' * 6}|\n"
    table = head + "".join(row(name) for name in sorted(families.SUPPORTED) if ":" not in name)
    page = ROOT / "docs" / "models.md"
    before, _, rest = page.read_text(encoding="utf-8").partition(START)
    page.write_text(f"{before}{START}\n{table}\n{END}{rest.partition(END)[2]}", encoding="utf-8")


if __name__ == "__main__":
    main()
