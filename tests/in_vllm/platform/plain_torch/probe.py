class Probe:
    """A worker extension, through which tests look at a worker's cache."""

    def watch(self):
        """From now on, notes the most requests and bytes after any step."""
        batch, finish = self.batch, type(self.batch).finish
        self.peaks = peaks = dict.fromkeys(("requests", "bytes", "mixed_steps", "passages"), 0)

        def noting():
            lengths = () if batch._chunk is None else batch._chunk.lengths
            finish(batch)
            peaks["requests"] = max(peaks["requests"], len(batch.requests))
            peaks["bytes"] = max(
                peaks["bytes"], batch.cache.nbytes, *(each.nbytes for each in batch.cache.arenas.values())
            )
            peaks["mixed_steps"] += 1 in lengths and int(max(lengths) > 1)
            peaks["passages"] = max(peaks["passages"], int((batch.cache.sequences.passages >= 0).sum()))

        batch.finish = noting

    def held(self):
        return self.peaks | {"now": self.batch.cache.nbytes, "pool": len(self.model_runner.kv_caches)}

    def alphas(self):
        plan = self.batch.cache.plan
        return [[each.alpha for each in plan.rules(layer)] for layer in range(len(plan.spec.layers))]
