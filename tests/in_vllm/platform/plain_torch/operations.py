"""Python in the place of the runner's compiled bookkeeping. It knows no drafts, and samples only greedily."""

from itertools import pairwise

import torch
from vllm import _cpu_ops

_library = torch.library.Library("_C", "FRAGMENT")


def _rows(requests, starts):
    """Each row of the batch, its request, and where its tokens start and stop."""
    spans = pairwise(starts.tolist())
    return [
        (row, request, *span)
        for row, (request, span) in enumerate(zip(requests.tolist(), spans, strict=False))
    ]


def gather_block_table_cpu(table, output, requests, blocks, _):
    for row, request in enumerate(requests.tolist()):
        output[row, : blocks[request]] = table[request, : blocks[request]]


def compute_slot_mapping_cpu(table, output, requests, starts, positions, size, enabled, padding):
    output.fill_(padding)
    for _, request, start, stop in _rows(requests, starts) if enabled else ():
        own = positions[start:stop]
        output[start:stop] = table[request, own // size].long() * size + own % size


def prepare_prefill_inputs_cpu(ids, following, requests, starts, tokens, prefill, computed):
    for _, request, start, stop in _rows(requests, starts):
        if (done := int(computed[request])) < prefill[request]:
            end = done + stop - start
            ids[start:stop] = tokens[request, done:end]
            if end < prefill[request]:
                following[0, request] = tokens[request, end]


def prepare_pos_seq_lens_cpu(requests, starts, computed, positions, lengths):
    lengths.zero_()
    for row, request, start, stop in _rows(requests, starts):
        positions[start:stop] = torch.arange(stop - start) + computed[request]
        lengths[row] = computed[request] + stop - start


def combine_sampled_and_draft_tokens_cpu(ids, requests, last, starts, lengths, prefill, *_):
    for row, request, _, stop in _rows(requests, starts):
        if lengths[row] > prefill[request]:
            ids[stop - 1] = last[request, 0]
    return starts[1 : len(requests) + 1].long() - 1


def post_update_cpu(requests, computed, last, counts, sampled, number, rejected, starts, tokens, total):
    for row, request, start, stop in _rows(requests, starts):
        if request < 0:
            continue
        if number[row]:
            last[request] = tokens[request, total[request]] = sampled[row, 0]
            total[request] += 1
        computed[request] += stop - start - rejected[row]


def get_prompt_logprobs_token_ids_cpu(total, starts, requests, computed, tokens):
    following = torch.zeros(total, dtype=torch.long)
    for _, request, start, stop in _rows(requests, starts):
        first = int(computed[request]) + 1
        following[start:stop] = tokens[request, first : first + stop - start]
    return following


def gumbel_sample_cpu(logits, requests, temperature, *_):
    assert not temperature[requests].any(), "this platform samples only greedily"
    return logits.argmax(-1)


def install():
    for name, function in list(globals().items()):
        if name.endswith("_cpu"):
            setattr(_cpu_ops, name, function)
    _library.define("init_cpu_memory_env(int[] nodes) -> ()")
    _library.impl("init_cpu_memory_env", lambda nodes: None, "CompositeExplicitAutograd")
