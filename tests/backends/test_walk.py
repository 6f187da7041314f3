"""A walk gives what evicting and attending token by token gives."""

import pytest
import torch

from kvprune import A2SF, H2O, Learned, PrunedCache, Window
from kvprune.backends.torch import walk
from support import assert_close, kept, random_gates, random_tokens, read, tiny_model

CASES = {
    "h2o": ("llama", H2O(20), {}),
    "a2sf with windows and a cap": ("gemma2", A2SF(24), {}),
    "sink logits": ("gpt_oss", H2O(12), {}),
    "window": ("llama", Window(17), {}),
    "window with pins": ("llama", Window(17), {"pin": [(2, 9), (60, 64), (99, 101)]}),
    "pins": ("mistral", H2O(9), {"pin": [(0, 3), (50, 57)]}),
    "a share of each row": ("llama", A2SF(0.2), {}),
    "sixteen bits": ("llama", A2SF(30), {"storage": "float16"}),
    "eight bits": ("llama", H2O(70), {"storage": "int8"}),
    "four bits": ("llama", Window(70), {"storage": "int4"}),
    "learned": ("llama", None, {}),
}


def run_case(name, folder, backend="torch", device="cpu", rows=3, length=150, **sizes):
    family, policy, options = CASES[name]
    if family == "gpt_oss":
        sizes |= {"num_local_experts": 2, "num_experts_per_tok": 1, "sliding_window": 20}
    model, tokens, mask = tiny_model(family, **sizes), random_tokens(rows, length), torch.ones(rows, length)
    for row in range(rows):
        mask[row, : 13 * row] = 0
    policy = policy or Learned(random_gates(model, folder / "gates", sets=1), 14)
    cache = PrunedCache(model.to(device), policy, backend=backend, **options)
    logits = read(
        model, cache, tokens.to(device), [length * 2 // 3, length - length * 2 // 3 - 2, 1, 1], mask
    )
    return logits.cpu()[mask.bool()], [kept(cache, row) for row in range(rows)]


@pytest.mark.filterwarnings("ignore::kvprune.errors.FewSlotsWarning")
@pytest.mark.parametrize("name", CASES)
def test_it_equals_single_steps(name, tmp_path, monkeypatch):
    monkeypatch.setattr(walk, "_SHORTEST_BLOCK", 8)
    walkers = []
    for each in (walk.by_token, walk.in_order):
        monkeypatch.setattr(
            walk, each.__name__, lambda block, own=each: walkers.append(own.__name__) or own(block)
        )
    ours = run_case(name, tmp_path)
    assert set(walkers) == {"in_order" if name in ("window", "four bits") else "by_token"}
    monkeypatch.setattr(walk, "_SHORTEST", 10**9)
    theirs = run_case(name, tmp_path)
    assert_close(ours[0], theirs[0], 0.05 if "bits" in name else 2e-4)
    assert ours[1] == theirs[1]
