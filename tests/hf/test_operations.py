"""Whatever is done to a batch, each of its rows equals its solo run."""

import copy
import functools
from dataclasses import dataclass
from random import Random

import pytest
import torch

import families
from kvprune import A2SF, H2O, Auto, KeyDiff, Learned, PrunedCache, SnapKV, Window
from support import assert_close, kept, random_gates, read, varied_profile

SHARING = ("gemma3n_text", "gemma4_text")
FAMILIES = ("llama", "llama:endless", "gpt2", "gemma2", "gpt_oss", "llama4_text", "lfm2", *SHARING)
POLICIES = ("default", "auto", "h2o", "a2sf", "window", "snapkv", "keydiff", "learned")
STORAGES = (None, None, "bfloat16", "float16", "int8", "int4")


@functools.cache
def built(family, rounded):
    """A second layer's keys could round the other way, so with rounding only one layer has keys."""
    own = {"max_position_embeddings": 96 if family.endswith("endless") else 2048, "num_hidden_layers": 2}
    kinds = ["conv" if family == "lfm2" else "sliding_attention", "full_attention"]
    if family in SHARING:
        kinds = ["full_attention"] * 2 if rounded else kinds * 2
        own |= {"num_kv_shared_layers": len(kinds) // 2}
        own |= {"activation_sparsity_pattern": [0.0] * len(kinds)} if family == "gemma3n_text" else {}
    elif rounded and family != "lfm2":
        kinds, own["num_hidden_layers"] = kinds[:1], 1
    if family in (*SHARING, "lfm2", "gemma2", "gpt_oss"):
        own |= {"layer_types": kinds, "num_hidden_layers": len(kinds)}
    model = families.build(family, **own)[0]
    return model, varied_profile(model)


def any_policy(name, model, profile, chance, folder):
    budget, every = chance.choice((24, 61, 200, 400, 0.4, "3x", "10x")), chance.choice((None, None, 3, 16))
    options = {"every": every, "prefill": chance.choice(("streaming", "streaming", "dense"))}
    if name == "default":
        return Auto(profile=profile)
    if name == "auto":
        return Auto(budget, profile, **options)
    if name == "learned":
        gates = random_gates(model, folder / "gates", sets=1)
        return Learned(gates, chance.choice((None, budget)), every=every)
    return {"h2o": H2O, "a2sf": A2SF, "window": Window, "snapkv": SnapKV, "keydiff": KeyDiff}[name](
        budget, **options
    )


@dataclass(frozen=True)
class Row:
    prompt: int = 0
    tokens: tuple = ()
    logits: tuple = ()


class Batch:
    """A cache, and what each of its rows has read and predicted."""

    def __init__(self, model, cache, chance, folder):
        self.model, self.cache, self.chance, self.folder = model, cache, chance, folder
        self.rows, self.hybrid = [Row()] * chance.randint(1, 3), model.config.model_type == "lfm2"
        self.read(chance.choice((1, 9, 40, 130)))

    def read(self, width=None, undone=0):
        chance, first = self.chance, not self.rows[0].prompt
        width = width or chance.choice((1, 1, 2, 7, 19, 37, 70))
        tokens = torch.tensor([[chance.randrange(3, 90) for _ in range(width + undone)] for _ in self.rows])
        mask = torch.ones_like(tokens, dtype=torch.bool)
        for own in mask if first or not self.hybrid else ():  # later padding passes through a recurrence
            padding = chance.choice((0, chance.randint(0, width - first)))
            left, right, holes = (
                range(padding),
                range(width - padding, width),
                chance.sample(range(width), padding),
            )
            own[list(left if self.hybrid else chance.choice((left, right, holes)))] = False
        with torch.no_grad():
            logits = self.model(tokens, attention_mask=mask, past_key_values=self.cache).logits
        mask[:, width:] = False
        self.rows = [
            Row(row.prompt or int(real.sum()), (*row.tokens, own[real]), (*row.logits, found[real]))
            for row, own, found, real in zip(self.rows, tokens, logits, mask, strict=True)
        ]

    def decode(self):
        for _ in range(self.chance.randint(2, 6)):
            self.read(1)

    def copy(self):
        original, self.cache = self.cache, copy.deepcopy(self.cache)
        read(self.model, original, torch.full((len(self.rows), 20), 5))  # which must not reach the copy

    def save(self):
        self.cache.save(self.folder / "cache")
        self.cache = PrunedCache.load(
            self.folder / "cache", self.model, backend=self.cache._core.choose_backend.name
        )

    def select(self):
        rows = self.chance.choices(range(len(self.rows)), k=self.chance.randint(1, 3))
        self.cache.batch_select_indices(rows)
        self.rows = [self.rows[each] for each in rows]

    def join(self):
        cache = copy.deepcopy(self.cache)
        cache.reset()
        other = Batch(self.model, cache, self.chance, self.folder)
        self.cache.extend(other.cache)
        self.rows += other.rows

    def crop(self):
        if not self.hybrid:
            self.cache.activate_past_recording()
            self.read(undone=(undone := self.chance.randint(1, 25)))
            self.cache.crop(-undone)

    def trim(self):
        self.cache.trim()


def assert_rows_equal_their_solo_runs(batch, solo, tolerance):
    for index, row in enumerate(batch.rows):
        solo.reset()
        solo.expect([row.prompt])
        assert_close(
            torch.cat(row.logits), read(batch.model, solo, torch.cat(row.tokens)[None], 128)[0], tolerance
        )
        assert kept(batch.cache, index) == kept(solo)


@pytest.mark.parametrize("seed", range(len(FAMILIES) * len(POLICIES)))
def test_random_operations(seed, tmp_path):
    chance, family, name = Random(seed), FAMILIES[seed % len(FAMILIES)], POLICIES[seed % len(POLICIES)]
    name = "keydiff" if name == "learned" and family in SHARING else name
    storage = None if name == "default" else chance.choice(STORAGES)
    picks_bits = name in ("default", "auto") and storage is None
    model, profile = built(family, rounded := storage is not None or picks_bits)
    policy = any_policy(name, model, profile, chance, tmp_path)
    cache, solo = (
        PrunedCache(model, policy, storage=storage, backend=chance.choice(("cpu", "torch"))) for _ in range(2)
    )
    batch = Batch(model, cache, chance, tmp_path)
    for operation in chance.choices(
        ("read", "decode", "copy", "save", "select", "join", "crop", "trim"), k=6
    ):
        getattr(batch, operation)()
        batch.read()
        batch.cache.save(tmp_path / "any")
        assert PrunedCache.load(tmp_path / "any", model).kept == batch.cache.kept
    assert_rows_equal_their_solo_runs(
        batch, solo, 0.02 if rounded else 1e-3
    )  # a number may round the other way


@pytest.mark.parametrize("family", SHARING)
@pytest.mark.parametrize("name", ["keydiff", "auto"])
@pytest.mark.parametrize("padding", [1, 30, 75, 120])
def test_layers_that_share_keys_read_a_padded_batch_as_stock_does(family, name, padding):
    model, profile = built(family, False)
    tokens, mask = (
        torch.randint(3, 90, (2, 130), generator=torch.Generator().manual_seed(0)),
        torch.ones(2, 130),
    )
    mask[1, :padding] = 0
    cache = PrunedCache(model, KeyDiff(200) if name == "keydiff" else Auto(400, profile))
    logits = read(model, cache, tokens, mask=mask)
    assert_close(logits[0], read(model, None, tokens[:1])[0], 1e-3)
    assert_close(logits[1, padding:], read(model, None, tokens[1:, padding:])[0], 1e-3)
