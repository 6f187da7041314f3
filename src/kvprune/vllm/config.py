"""Fitting vLLM's configuration to a pruned cache: what is switched off, refused, and put in vLLM's place."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from kvprune.backends import Chooser
from kvprune.errors import KVPruneError
from kvprune.policies.planning import codec_named
from kvprune.vllm.settings import Settings

log = logging.getLogger("vllm.kvprune")  # a child of vLLM's logger, so that its lines stand among vLLM's

# vLLM's own, by the names under which `kvprune.vllm.worker` offers their subclasses.
WORKERS = {
    "GpuWorker": "vllm.v1.worker.gpu_worker.Worker",
    "CpuWorker": "vllm.v1.worker.cpu_worker.CPUWorker",
}
_SCHEDULER = "kvprune.vllm.scheduler.PruningScheduler"


def configure(config: Any, settings: Settings, stock: Callable[[Any], None]) -> None:
    """Around vLLM's own `__post_init__`, which it may call again in another process."""
    from vllm.config import CUDAGraphMode
    from vllm.v1.attention.backends.registry import AttentionBackendEnum

    if config.model_config.is_submodel_config:
        return stock(config)
    is_new = config.scheduler_config.scheduler_cls != _SCHEDULER
    Chooser(settings.backend)  # so that a wrong name is refused here, and not in a worker that has loaded
    if settings.storage is not None:
        codec_named(settings.storage)
    refuse_obstacles(config)
    fitted = with_rereading(config, settings)
    switch_off(config)
    config.attention_config.backend = AttentionBackendEnum.CUSTOM
    stock(config)
    if (graphs := config.compilation_config.cudagraph_mode).has_full_cudagraphs():
        log.info("kvprune switches full CUDA graphs off: its attention runs between the pieces of a graph.")
        kept = CUDAGraphMode.PIECEWISE if graphs.has_piecewise_cudagraphs() else CUDAGraphMode.NONE
        config.compilation_config.cudagraph_mode = kept
    put_in_place(config)
    if is_new and settings.rereads and not fitted.rereads:
        log.warning("kvprune switches re-reading off: it cannot be done with %s.", _against_rereading(config))


def refuse_obstacles(config: Any) -> None:
    model, parallel, cache = config.model_config, config.parallel_config, config.cache_config
    media, backend = model.multimodal_config, config.attention_config.backend
    takes_media = media is not None and (media.enable_mm_embeds or not media.language_model_only)
    writes_text = model.runner_type == "generate" and not model.is_encoder_decoder
    context_workers = max(parallel.decode_context_parallel_size, parallel.prefill_context_parallel_size)
    is_moved = config.kv_transfer_config is not None or bool(cache.kv_offloading_size)
    scheduler = config.scheduler_config.scheduler_cls
    obstacles = {
        "speculative decoding. Leave out --speculative-config": config.speculative_config is not None,
        "a hybrid or recurrent model. Use `kvprune serve`": model.is_hybrid or model.is_attention_free,
        "a model that is not a decoder writing text": not writes_text,
        "latent attention": model.use_mla,
        "images or sound. Add --language-model-only, and no --enable-mm-embeds": takes_media,
        "pipeline parallelism. Use --tensor-parallel-size": parallel.pipeline_parallel_size > 1,
        "context parallelism. Use --tensor-parallel-size": context_workers > 1,
        "micro-batches. Leave out --enable-dbo and --ubatch-size": parallel.use_ubatching,
        "a transferred or offloaded cache. Leave out --kv-transfer-config and --kv-offloading-size": is_moved,
        '--kv-cache-dtype. Give "storage" to kvprune instead': cache.cache_dtype != "auto",
        "another attention backend. Leave out --attention-backend": backend and backend.name != "CUSTOM",
        "another scheduler. Leave out --scheduler-cls": scheduler not in (None, _SCHEDULER),
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise KVPruneError(f"Inside vLLM, kvprune does not work with {obstacle}.")


def with_rereading(config: Any, settings: Settings) -> Settings:
    """Without re-reading, if that was only the default and cannot be done."""
    if not settings.rereads or (reason := _against_rereading(config)) is None:
        return settings
    if settings.reread:
        raise KVPruneError(f'Inside vLLM, kvprune cannot re-read with {reason}. Leave out "reread".')
    return replace(settings, reread=False)


def _against_rereading(config: Any) -> str | None:
    """Passages run through the model between two steps, as plain ids at plain positions."""
    model, engines = config.model_config, config.parallel_config.data_parallel_size
    reasons = {
        "LoRA adapters": config.lora_config is not None,
        "experts shared by data-parallel engines": model.is_moe and engines > 1,
        "positions on several axes (M-RoPE)": model.uses_mrope,
        "prompts given as embeddings": model.enable_prompt_embeds,
    }
    return next(filter(reasons.get, reasons), None)


def switch_off(config: Any) -> None:
    cache, scheduler = config.cache_config, config.scheduler_config
    for part, name, what, why in (
        (cache, "enable_prefix_caching", "prefix caching", "requests share no pages"),
        (cache, "enable_extensible_kv_cache", "the extensible KV cache", "it has a cache of its own"),
        (scheduler, "async_scheduling", "asynchronous scheduling", "the two have not been tested together"),
    ):
        if getattr(part, name) is not False:
            log.info("kvprune switches %s off: %s.", what, why)
            setattr(part, name, False)


def put_in_place(config: Any) -> None:
    """Our scheduler, and our subclass of the worker that the platform has chosen."""
    parallel = config.parallel_config
    ours = {f"kvprune.vllm.worker.{name}": base for name, base in WORKERS.items()}
    chosen = [name for name, base in ours.items() if parallel.worker_cls in (name, base)]
    if not chosen:
        raise KVPruneError(
            f"Inside vLLM, kvprune does not work with the worker {parallel.worker_cls}. "
            "Use a CUDA or ROCm device, and leave out --worker-cls."
        )
    parallel.worker_cls, config.scheduler_config.scheduler_cls = chosen[0], _SCHEDULER
