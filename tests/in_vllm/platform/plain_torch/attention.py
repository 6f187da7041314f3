"""Unpruned attention over vLLM's own blocks. It stands for the stock backend."""

from itertools import pairwise

import torch
from vllm.v1.attention.backend import AttentionBackend, AttentionImpl, AttentionMetadataBuilder


class Paged(AttentionImpl):
    def __init__(self, heads, size, scale, kv_heads, alibi, window, dtype, softcap, *_, **__):
        self.num_heads, self.head_size, self.num_kv_heads, self.kv_cache_dtype = heads, size, kv_heads, dtype
        self.scale, self.window, self.softcap = scale, window, softcap

    def forward(self, layer, query, key, value, kv_cache, batch, output, **_):
        if batch is None:
            return output.zero_()
        block, group = kv_cache.shape[2], self.num_heads // self.num_kv_heads
        for row, (start, stop) in enumerate(pairwise(batch.query_start_loc_cpu.tolist())):
            seen = torch.arange(int(batch.seq_lens[row]))
            blocks, new = batch.block_table_tensor[row, seen // block].long(), slice(start - stop, None)
            kv_cache[blocks[new], :, seen[new] % block] = torch.cat((key[start:stop], value[start:stop]), 2)
            keys, values = kv_cache[blocks, :, seen % block].repeat_interleave(group, 1).float().chunk(2, 2)
            logits = torch.einsum("qhd,khd->hqk", query[start:stop].float(), keys) * self.scale
            logits = (logits / self.softcap).tanh() * self.softcap if self.softcap else logits
            distance = seen[new, None] - seen
            logits.masked_fill_((distance < 0) | (distance >= (self.window or len(seen))), -torch.inf)
            output[start:stop] = torch.einsum("hqk,khd->qhd", logits.softmax(2), values)
        return output


class Builder(AttentionMetadataBuilder):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)

    def build(self, common_prefix_len, common_attn_metadata, fast_build=False):
        return common_attn_metadata


class Backend(AttentionBackend):
    get_name = staticmethod(lambda: "CPU_ATTN")
    get_impl_cls = staticmethod(lambda: Paged)
    get_builder_cls = staticmethod(lambda: Builder)
