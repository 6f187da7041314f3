from vllm.platforms.cpu import CpuPlatform


class PlainTorch(CpuPlatform):
    @classmethod
    def import_kernels(cls):
        """The wheel's are for CUDA."""

    @classmethod
    def uses_standalone_cpu_model_runner(cls):
        return True

    @classmethod
    def get_attn_backend_cls(cls, selected_backend, attn_selector_config, num_heads=None):
        """Honours a choice, and has it check the model, as the CUDA platform does."""
        if selected_backend is None:
            return "plain_torch.attention.Backend"
        chosen = selected_backend.get_class()
        if reasons := chosen.validate_configuration(device_capability=None, **attn_selector_config._asdict()):
            raise ValueError(reasons)
        return selected_backend.get_path()

    @classmethod
    def check_and_update_config(cls, config):
        config.scheduler_config.async_scheduling = False
        if config.parallel_config.worker_cls == "auto":
            config.parallel_config.worker_cls = "vllm.v1.worker.cpu_worker.CPUWorker"
        config.compilation_config.cudagraph_capture_sizes = []
        config.compilation_config.custom_ops = ["none"]
        config.kernel_config.enable_jit_warmup = False
