"""The probe that tells numbers, codes and names by their keys."""

from dataclasses import replace

import pytest
import torch

import kvprune
from kvprune import Auto, KVPruneError, PrunedCache
from kvprune.calibration.salience import Regression
from kvprune.core.spec import Rope, rotate
from kvprune.policies.auto.profile import Setting
from support import read, varied_profile

RULE = Setting(alpha=0.9, salience=0.01)


def test_a_probe_is_fitted_to_keys_without_their_rope():
    random, rope = torch.Generator().manual_seed(0), Rope((1.0, 0.3, 0.1, 0.01), False)
    labels = torch.rand(2, 500, generator=random) < 0.2
    seen, unseen = 0.1 * torch.randn(2, 1, 500, 8, generator=random) + labels[:, None, :, None] + 3
    regression = Regression(rope)
    regression.add(rotate(seen, torch.arange(500)[:, None], rope), labels[0])
    offset, *weights = regression.applied_to([RULE])[0].probe
    predicted = unseen[0] @ torch.tensor(weights) + offset
    assert predicted[labels[1]].min() > 0.7
    assert predicted[~labels[1]].mean() < 0


def test_without_identifiers_a_head_has_no_probe():
    regression = Regression(None)
    regression.add(torch.randn(1, 50, 8), torch.zeros(50, dtype=torch.bool))
    assert regression.applied_to([RULE]) == [Setting(alpha=0.9)]


def test_a_probe_of_another_size_is_refused(llama):
    profile = varied_profile(llama)
    settings = tuple(replace(each, probe=(0.0, 1.0)) for each in profile.settings)
    with pytest.raises(KVPruneError, match="probes do not fit"):
        PrunedCache(llama, Auto(16, replace(profile, settings=settings)))


def test_more_heads_keep_a_number_that_nothing_has_asked_for(distilgpt2, gpt2_tokenizer, document):
    words = gpt2_tokenizer(document).input_ids
    number = gpt2_tokenizer(" 48210937").input_ids
    tokens = torch.tensor([words[:100] + number + words[100:500]])
    profile = kvprune.calibrate(distilgpt2, gpt2_tokenizer, length=256, effort="quick")

    def holders(salience):
        settings = tuple(replace(each, salience=salience * each.salience) for each in profile.settings)
        cache = PrunedCache(distilgpt2, Auto(0.2, replace(profile, settings=settings)))
        read(distilgpt2, cache, tokens)
        wanted = set(range(100, 100 + len(number)))
        return sum(wanted <= set(cache.positions(layer, head)) for layer in range(6) for head in range(12))

    assert holders(1) > 1.5 * holders(0)
