"""What kvprune adds to vLLM's worker: a pruned cache takes the place of its pool of blocks."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import snapshot_download
from torch import Tensor
from transformers import CONFIG_MAPPING
from vllm.distributed import tensor_model_parallel_all_reduce
from vllm.forward_context import set_forward_context
from vllm.utils.import_utils import resolve_obj_by_qualname
from vllm.v1.attention.backends.registry import AttentionBackendEnum, register_backend
from vllm.v1.kv_cache_interface import AttentionSpec

from kvprune.backends import Chooser
from kvprune.budget import format_bytes
from kvprune.core.cache import KVCache
from kvprune.core.parts import Tokens
from kvprune.core.spec import LayerSpec
from kvprune.errors import KVPruneError
from kvprune.hf.transcript import turn_ends_of
from kvprune.loading import without_weights
from kvprune.vllm.attention import Backend, Layer
from kvprune.vllm.batch import Batch, Request
from kvprune.vllm.config import WORKERS, log, with_rereading
from kvprune.vllm.ledger import PAGE, largest_request
from kvprune.vllm.plans import Shard, worker_plan
from kvprune.vllm.scheduler import Manager
from kvprune.vllm.settings import Settings

_Stock: Any = object


class _Pruning(_Stock):
    _warming_up = False  # meanwhile vLLM sends made-up steps

    def load_model(self, **options: Any) -> None:
        config, model = self.vllm_config, self.model_config
        settings = Settings.of(config.additional_config)
        assert settings is not None
        settings, outer = with_rereading(config, settings), _without_weights(model)
        register_backend(AttentionBackendEnum.CUSTOM, f"{Backend.__module__}.{Backend.__name__}")
        super().load_model(**options)

        layers = self._attention_layers()
        built = [
            LayerSpec(each.num_kv_heads, each.head_size, each.sliding_window) for each in layers.values()
        ]
        workers = self.parallel_config.tensor_parallel_size
        self._outline, plan = worker_plan(
            outer, self._weight_files, settings, built, model.dtype, Shard(self.rank % workers, workers)
        )
        held = KVCache(plan, Chooser(settings.backend))
        most_tokens = self.scheduler_config.max_num_batched_tokens
        summed = tensor_model_parallel_all_reduce if workers > 1 else None
        self.batch = Batch(held, self.device, self._forward, _turn_ends(model), most_tokens, summed)
        for index, layer in enumerate(layers.values()):
            layer.impl.attend = partial(self._attend, index)
        log.info(
            "kvprune holds the cache (experimental): %r, re-reading %s, %d tokens pinned. "
            "A request takes up to %s in each worker.",
            self._outline.policy,
            "on" if plan.reread else "off",
            settings.pin,
            format_bytes(largest_request(plan, model.max_model_len)),
        )
        if plan.every == 1 and self.device.type != "cpu":
            log.warning(
                'This policy evicts before every token, so long prompts are very slow. Add "every": 32.'
            )

    def _attention_layers(self) -> dict[str, Any]:
        names = super().get_kv_cache_layer_configs()
        layers = {name: self.compilation_config.static_forward_context[name] for name in names}
        for name, layer in layers.items():
            if not isinstance(own := getattr(layer, "impl", layer), Layer):
                raise KVPruneError(
                    f"vLLM runs {name} with {type(own).__name__}, and not with kvprune's attention. "
                    "Use a CUDA or ROCm device and a family such as Llama, Mistral, Qwen or Gemma."
                )
        return layers

    def _weight_files(self) -> list[Path]:
        """vLLM has just loaded them, so nothing is downloaded."""
        model, folder = self.model_config, self.load_config.download_dir
        if not (path := Path(model.model)).is_dir():
            try:
                found = snapshot_download(
                    model.model,
                    revision=model.revision,
                    cache_dir=folder,
                    allow_patterns="config.json",
                    local_files_only=True,
                )
            except (OSError, ValueError):
                return []
            path = Path(found)
        return sorted(path.glob("*.safetensors"))

    def get_kv_cache_layer_configs(self) -> dict[str, Any]:
        """All layers alike, windows or not, so that one manager counts for them all."""
        layers, first = self._attention_layers(), self._outline.spec.layers[0]
        spec = AttentionSpec(
            block_size=PAGE,  # any would do, and a small one counts finely
            num_kv_heads=first.heads,
            head_size=first.dim,
            dtype=self.model_config.dtype,
        )
        own = Manager.layer_config(
            spec,
            outline=self._outline,
            block_bytes=len(layers) * spec.page_size_bytes,
            context=self.model_config.max_model_len,
        )
        return dict.fromkeys(layers, own)

    def initialize_from_config(self, kv_cache_config: Any) -> None:
        super().initialize_from_config(replace(kv_cache_config, kv_cache_tensors=[]))

    def compile_or_warm_up_model(self) -> Any:
        self._warming_up = True
        times = super().compile_or_warm_up_model()
        self._warming_up = False
        return times

    @torch.inference_mode()
    def execute_model(self, scheduler_output: Any) -> Any:
        if self._warming_up:
            return super().execute_model(scheduler_output)
        step, (memory, latest) = scheduler_output, scheduler_output.kvprune
        going = step.scheduled_cached_reqs
        read = dict(zip(going.req_ids, going.num_computed_tokens, strict=True))
        read |= {each.req_id: each.num_computed_tokens for each in step.scheduled_new_reqs}
        new = {
            each.req_id: Request(
                list(each.prefill_token_ids),
                each.prompt_len,
                each.sampling_params.prompt_logprobs is not None,
            )
            for each in step.scheduled_new_reqs
        }
        scheduled = {name: (read[name], count) for name, count in step.num_scheduled_tokens.items()}
        gone = step.finished_req_ids | (step.preempted_req_ids or set())
        self.batch.update(gone, new, latest, scheduled, memory)
        output = super().execute_model(step)
        self.batch.finish()
        return output

    def _attend(self, layer: int, tokens: Tokens, metadata: Any, output: Tensor) -> None:
        def layout() -> dict[str, int]:
            names = self.model_runner.req_states.index_to_req_id
            pairs = zip(metadata.req_idx.tolist(), metadata.query_start_loc_cpu.tolist(), strict=False)
            return {names[index]: start for index, start in pairs}

        self.batch.attend(layer, tokens, layout, output)

    def _forward(self, tokens: Tensor, positions: Tensor) -> None:
        with set_forward_context(None, self.vllm_config, num_tokens=len(tokens), skip_compiled=True):
            self.get_model()(input_ids=tokens, positions=positions)


def _without_weights(model: Any) -> Any:
    """vLLM has classes of its own for some configurations."""
    given = model.hf_config.to_dict()
    if given["model_type"] not in CONFIG_MAPPING:
        raise KVPruneError(
            f"transformers has no model of the type {given['model_type']}, so kvprune cannot run it."
        )
    return without_weights(CONFIG_MAPPING[given["model_type"]].from_dict(given), model.model)


def _turn_ends(model: Any) -> tuple[int, ...]:
    configs = model.hf_text_config.to_dict(), model.try_get_generation_config()
    return turn_ends_of(each.get("eos_token_id") for each in configs)


@cache
def __getattr__(name: str) -> type:
    """Made when asked for, since importing vLLM's worker for one platform patches it against the others."""
    if name not in WORKERS:
        raise AttributeError(name)
    return type(name, (_Pruning, resolve_obj_by_qualname(WORKERS[name])), {"__module__": __name__})
