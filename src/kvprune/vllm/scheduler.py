"""Our bytes in vLLM's scheduler. Its blocks have no memory behind them, and only stand for bytes."""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil
from typing import Any, NamedTuple

from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.core.single_type_kv_cache_manager import SingleTypeKVCacheManager

from kvprune.core.plan import Plan
from kvprune.vllm.batch import Stops
from kvprune.vllm.ledger import USABLE, Ledger, largest_request
from kvprune.vllm.plans import Outline


class Note(NamedTuple):
    """Goes to the workers with each step, as `SchedulerOutput.kvprune`. See `Batch.update`."""

    memory: int
    latest: dict[str, int]


@lru_cache(maxsize=1)
def _plan(outline: Outline) -> Plan:
    return outline.plan()


class Manager(SingleTypeKVCacheManager):
    """Holds as many blocks as the running requests are charged together."""

    @dataclass(frozen=True, slots=True)
    class Params:
        outline: Outline
        block_bytes: int  # in all layers of one worker
        context: int

    uses_slot_mapping = zeroes_new_blocks = False
    block_table_token_alignment = None

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        params = self.manager_config.params
        self.plan, self._block_bytes = _plan(params.outline), params.block_bytes * USABLE
        self.ledger, self._held = Ledger(self.plan, params.context), list[Any]()
        self._blocks = self.block_pool.get_num_free_blocks()

    @property
    def memory(self) -> int:
        return int(self._blocks * self._block_bytes)

    @classmethod
    def max_allocated_blocks_per_request(
        cls, config: Any, block_size: int, dcp_sharded: bool, vllm_config: Any
    ) -> int:
        most = largest_request(_plan(config.params.outline), vllm_config.model_config.max_model_len)
        return ceil(most / config.params.block_bytes / USABLE)

    def get_num_blocks_to_reserve(self, request_id: str, num_tokens: int) -> int:
        return self._missing(request_id, self.ledger.peak(request_id, num_tokens))

    def get_num_blocks_to_allocate(self, request_id: str, num_tokens: int, *_: Any, **__: Any) -> int:
        return self._missing(request_id, self.ledger.total_at(request_id, num_tokens))

    def allocate_new_blocks(self, request_id: str, num_tokens: int, *_: Any) -> list[Any]:
        self.ledger.charge(request_id, num_tokens)
        if missing := self._missing(request_id, self.ledger.total):
            self._held += self.block_pool.get_new_blocks(missing)
        elif surplus := self._surplus():
            self.block_pool.free_blocks(surplus)
        return []  # the workers have no use for them

    def pop_blocks_for_free(self, request_id: str) -> list[Any]:
        self.ledger.release(request_id)
        return super().pop_blocks_for_free(request_id) + self._surplus()

    def _missing(self, request: str, total: int) -> int:
        """A request alone always fits, though pages may round its charge a little above the largest's."""
        blocks = ceil(total / self._block_bytes)
        needed = blocks if self.ledger.has_others(request) else min(blocks, self._blocks)
        return max(0, needed - len(self._held))

    def _surplus(self) -> list[Any]:
        needed = ceil(self.ledger.total / self._block_bytes)
        surplus, self._held[needed:] = self._held[needed:], []
        return surplus

    # Requests share nothing, and have no table of blocks.

    @classmethod
    def prefix_cacheable(cls, config: Any) -> bool:
        return False

    @classmethod
    def find_longest_cache_hit(
        cls, block_hashes: Any, max_length: int, kv_cache_group_ids: Any, *_: Any, **__: Any
    ) -> Any:
        return tuple([] for _ in kv_cache_group_ids), 0

    @classmethod
    def max_num_blocks_per_req(cls, *_: Any, **__: Any) -> int:
        return 1


class PruningScheduler(Scheduler):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        (self._manager,) = self.kv_cache_manager.coordinator.single_type_managers

    def _reserve_prefill_lookahead(self, request: Any, num_computed_tokens: int, num_new_tokens: int) -> int:
        """vLLM's last word on a request's chunk, before it asks the manager for room."""
        tokens = super()._reserve_prefill_lookahead(request, num_computed_tokens, num_new_tokens)
        plan, prompt = self._manager.plan, request.num_prompt_tokens
        first_prompt = self._manager.ledger.expect(request.request_id, prompt)
        if tokens <= 1 or not plan.reread:
            return tokens
        scored = request.sampling_params.prompt_logprobs is not None
        return Stops.of(plan, first_prompt, prompt, scored).cut(num_computed_tokens, tokens)

    def schedule(self, *arguments: Any, **options: Any) -> Any:
        output = super().schedule(*arguments, **options)
        going, latest = output.scheduled_cached_reqs, {}
        if self._manager.plan.reread:
            pairs = zip(going.req_ids, going.num_computed_tokens, strict=True)
            latest = {name: self.requests[name].all_token_ids[read - 1] for name, read in pairs}
        output.kvprune = Note(self._manager.memory, latest)
        return output
