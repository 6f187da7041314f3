"""Decode steps as CUDA graphs: real ones on a GPU, and a stand-in under TRITON_INTERPRET=1."""

import copy

import pytest
import torch
from tests.backends.gpu_races import watch
from tests.backends.gpu_replay import Capturer

import kvprune
from families import build
from kvprune.backends import triton as gpu
from kvprune.hf import packed, recording
from kvprune.serving.config import Settings
from kvprune.serving.service import Service
from serving.tools import byte_tokenizer, copying, finish, submit
from support import assert_close, kept, random_gates, random_tokens, tiny_model, varied_profile

DEVICE = "cpu" if gpu.interpreting() else "cuda"
STEPS = 4 if gpu.interpreting() else 150

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # numpy's, of lanes that are masked later


@pytest.fixture(autouse=True)
def counts(monkeypatch):
    """Of recordings, and of replays."""
    found, kind = (
        {"recorded": 0, "replayed": 0},
        Capturer.patched(monkeypatch) if gpu.interpreting() else recording._Capturer,
    )
    capture = kind.capture
    monkeypatch.setattr("kvprune.hf.forward.FEWEST_STEPS", 1)
    if gpu.interpreting():
        watch(monkeypatch)

    def counted(*given):
        replay, output = capture(*given)
        found["recorded"] += 1
        return lambda: found.update(replayed=found["replayed"] + 1) or replay(), output

    monkeypatch.setattr(kind, "capture", counted)
    return found


def small(family="llama", **sizes):
    """The interpreter's time goes by the number of programs."""
    heads = (
        {"num_hidden_layers": 1, "num_attention_heads": 1, "num_key_value_heads": 1}
        if gpu.interpreting()
        else {}
    )
    return tiny_model(family, **heads | sizes).to(DEVICE)


def generate(model, prompt, policy=None, rows=1, graphs=True, **options):
    policy = policy or kvprune.H2O(8, every=4)
    cache = kvprune.PrunedCache(model, policy, backend="triton", graphs=graphs)
    tokens = random_tokens(rows, prompt, seed=prompt).to(DEVICE)
    options |= {
        "max_new_tokens": STEPS,
        "min_new_tokens": STEPS,
        "return_dict_in_generate": True,
        "output_logits": True,
    }
    output = model.generate(
        tokens, attention_mask=torch.ones_like(tokens), cache=cache, do_sample=False, **options
    )
    return torch.stack(output.logits), kept(cache)


def assert_equals_eager(model, *given, **options):
    ours, theirs = (generate(model, *given, graphs=each, **options) for each in (True, False))
    assert_close(ours[0], theirs[0], 1e-5)
    assert ours[1] == theirs[1]


def test_one_graph_serves_later_caches_through_evictions_and_rounding(counts):
    model = small().bfloat16()
    for prompt in (18, 22):
        assert_equals_eager(model, prompt, kvprune.Auto("10x", varied_profile(model), floor=20, every=2))
    assert counts == {"recorded": 1, "replayed": 2 * (STEPS - 1)}


def test_beams(counts):
    assert_equals_eager(small(), 2, num_beams=2)
    assert counts["replayed"] == STEPS - 1


def test_an_eviction_in_every_step_is_part_of_the_graph(counts, monkeypatch):
    model = small(num_hidden_layers=2)
    theirs = generate(model, 9, kvprune.A2SF(5), graphs=False)
    evict, steps = gpu.TritonBackend.evict, []
    monkeypatch.setattr(
        gpu.TritonBackend, "evict", lambda *given: steps.append(given[2].asking[0]) or evict(*given)
    )
    ours = generate(model, 9, kvprune.A2SF(5))
    assert_close(ours[0], theirs[0], 1e-5)
    assert ours[1] == theirs[1] and counts == {"recorded": 1, "replayed": STEPS - 1} and max(steps) < 9


@pytest.mark.parametrize("cap", [None, 6])
def test_learned(counts, tmp_path, cap):
    """Without a cap, one step moves the window to the pages, and one frees what was dropped."""
    model = small(**{"num_attention_heads": 2, "num_key_value_heads": 2} if cap else {})
    policy = kvprune.Learned(random_gates(model, tmp_path / "gates", 2 if cap else 1, bias=0.8), cap)
    assert_equals_eager(model, 12 if cap else 30, policy)
    assert counts["replayed"] == STEPS - 1


@pytest.mark.parametrize("family", ["qwen3_5_text", "falcon_h1"])
def test_a_hybrids_graph_serves_the_next_cache_too(counts, family):
    model = build(family)[0].to(DEVICE)
    for prompt in (2, 3):
        assert_equals_eager(model, prompt, kvprune.H2O(8, every=8))
    assert counts == {"recorded": 1, "replayed": 2 * (STEPS - 1)}


def test_the_server_records_at_its_start_and_pads_its_batches(counts, monkeypatch):
    """Rows come and go, one has a budget of its own, and one copies its prompt from passages."""
    monkeypatch.setattr(packed, "PASSAGE_TOKENS", 40)
    widths, take = set(), recording.Graph.take
    monkeypatch.setattr(
        recording.Graph, "take", lambda *given: widths.add(given[1].inputs["table"].shape[1]) or take(*given)
    )
    monkeypatch.setattr(packed, "padded_rows", lambda rows: 4)
    monkeypatch.setattr("kvprune.serving.engine.runner.padded_rows", lambda rows: 4)
    model, text, answers = small(vocab_size=256, head_dim=32), random_tokens(44).tolist(), []
    for graphs in (True, False):
        settings = Settings(
            "tiny", kvprune.H2O(40, every=8), None, "triton", cache_memory=10**6, reread=True, graphs=graphs
        )
        (service := Service(model, byte_tokenizer(), settings)).warm_up()
        assert counts["recorded"] == (3 if graphs else 4)  # the first, of the test prompt, is too small
        service.engine.overlaps = graphs
        bodies = [{"prompt": text, "max_tokens": 9}, {"prompt": [5], "max_tokens": 8}]
        bodies.append({"prompt": [6, 7], "max_tokens": 3, "kv_budget": "none"})
        sequences, logits = [submit(service, **each).sequences[0] for each in bodies], [[], [], []]
        sequences[0].sampler = copying(text[4:])
        for sequence, own in zip(sequences, logits, strict=True):
            sequence.observers = (lambda each, own=own: own.append(each.clone()),)
        finish(service)
        answers.append([torch.stack(each) for each in logits])
        assert sequences[0].passages
        if graphs:
            assert counts["recorded"] == 4 and counts["replayed"] >= 9 and widths == {4, 44}
    assert_close(*answers, 1e-4)


def test_a_changed_weight_or_setting_is_noticed(counts):
    model = small()
    attention = model.model.layers[0].self_attn
    generate(model, 2)
    attention.o_proj.weight = torch.nn.Parameter(2 * attention.o_proj.weight)
    assert_equals_eager(model, 2)
    attention.scaling *= 3
    assert_equals_eager(model, 2)
    assert counts["recorded"] == 3


class Waiting(torch.nn.Module):
    def forward(self, hidden):
        return hidden * (2 if hidden.sum() > 0 else 1)


class Uploading(torch.nn.Module):
    calls = iter(range(10**9))

    def forward(self, hidden):
        return hidden + torch.tensor([0.0 * next(self.calls)], device=hidden.device)


@pytest.mark.parametrize("obstacle", ["waits", "uploads", "hook", "hidden states"])
def test_what_a_graph_would_miss_runs_eagerly(obstacle, counts):
    model, calls = small(), []
    if obstacle in ("waits", "uploads"):
        model.model.norm = Waiting() if obstacle == "waits" else Uploading()
    elif obstacle == "hook":
        model.model.norm.register_forward_hook(lambda *_: calls.append(1))
    assert_equals_eager(model, 2, output_hidden_states=obstacle == "hidden states")
    assert not counts["replayed"] and (obstacle != "hook" or len(calls) >= 2 * STEPS)


@pytest.mark.skipif(gpu.interpreting(), reason="only a real recording can break")
def test_a_recording_that_fails_leaves_the_cache_and_the_device_usable(counts):
    class Synchronising(torch.nn.Module):
        def forward(self, hidden):
            torch.cuda.current_stream().synchronize()
            return hidden

    (model := small()).model.norm = Synchronising()
    assert_equals_eager(model, 2)
    assert not counts["replayed"] and torch.rand(3, device=DEVICE).isfinite().all()
    assert_equals_eager(small(), 2)
    assert counts["replayed"]


@pytest.mark.skipif(gpu.interpreting(), reason="it would take minutes")
@pytest.mark.parametrize("family", ["llama", "gemma2", "mistral", "qwen2", "gpt2", "gpt_neox", "mixtral"])
def test_families_with_the_default_past_their_trained_length(family):
    model = small(family, max_position_embeddings=1024 if family == "gpt2" else 256).bfloat16()
    assert_equals_eager(copy.deepcopy(model), 200, kvprune.Auto("10x", varied_profile(model)), 3)
