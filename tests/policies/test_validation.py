import numpy as np
import pytest

import kvprune
from kvprune import A2SF, H2O, Auto, KVPruneError, Learned, PrunedCache, Window
from kvprune.budget import Amount, parse_budget


@pytest.mark.parametrize(
    "budget",
    [
        0,
        -1,
        0.0,
        -0.5,
        1.5,
        float("nan"),
        float("inf"),
        True,
        None,
        "",
        "lots",
        "0MB",
        "120%",
        "5 miles",
        "0.5x",
    ],
)
@pytest.mark.parametrize("policy", [H2O, A2SF, Window, Auto])
def test_bad_budget(policy, budget):
    with pytest.raises(KVPruneError, match=r"budget of .* is not valid"):
        policy(budget)


@pytest.mark.parametrize(
    ("budget", "amount"),
    [
        (1, Amount("slots", 1)),
        (np.int64(7), Amount("slots", 7)),
        ("256", Amount("slots", 256)),
        (1.0, Amount("share", 1.0)),
        ("0.25", Amount("share", 0.25)),
        (" 20 %", Amount("share", 0.2)),
        ("10x", Amount("factor", 10)),
        ("2.5 ×", Amount("factor", 2.5)),
        ("64MB", Amount("bytes", 64_000_000)),
        ("1.5 gib", Amount("bytes", 3 * 2**29)),
    ],
)
def test_good_budget(budget, amount):
    assert parse_budget(budget) == amount


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: A2SF(8, alpha=1.1), "alpha"),
        (lambda: A2SF(8, alpha=float("nan")), "alpha"),
        (lambda: H2O(8, recent=-0.1), "recent"),
        (lambda: Window(8, sinks=-1), "sinks"),
        (lambda: Window(4), "at least 5 slots"),
        (lambda: H2O(8, prefill="whole"), "prefill"),
        (lambda: H2O(8, every=0), "every"),
        (lambda: Window(8, every=5), "at least 9 slots"),
        (lambda: Auto(8, every=9), "at least 9 slots"),
        (lambda: Learned(budget=0), "budget"),
        (lambda: Learned(prefill="dense"), "prefill"),
    ],
)
def test_bad_parameter(make, message):
    with pytest.raises(KVPruneError, match=message):
        make()


@pytest.mark.parametrize("arguments", [{"policy": H2O}, {"storage": "int3"}, {"backend": "tpu"}])
def test_bad_argument_leaves_the_model_alone(llama, arguments):
    for make in (PrunedCache, kvprune.enable):
        with pytest.raises(KVPruneError, match=next(iter(arguments))):
            make(llama, **{"policy": H2O(8)} | arguments)
    assert "generate" not in vars(llama)
