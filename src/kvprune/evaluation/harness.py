"""The model "kvprune" for lm-evaluation-harness. Importing this module registers it.

`python -m kvprune.evaluation.harness` is the harness's own command with that model known.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

# The harness lists its own models only into an empty registry, so that must come before ours.
import lm_eval.models  # noqa: F401
from lm_eval.api.model import LM
from lm_eval.api.registry import register_model
from lm_eval.models.utils import normalize_gen_kwargs
from lm_eval.utils import get_rolling_token_windows, make_disjoint_window

from kvprune.errors import KVPruneError
from kvprune.evaluation import scoring
from kvprune.evaluation.candidates import Candidate
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record, Sweeps
from kvprune.evaluation.writing import Prompt, write
from kvprune.loading import load_model
from kvprune.policies.named import named_policy

_ROLLING_LENGTH = 2048  # a window's logits are held at once


class SubjectLM(LM):
    """Answers the harness's requests for one of a subject's candidates."""

    def __init__(self, subject: Subject, index: int = 0, sweeps: Sweeps | None = None) -> None:
        super().__init__()
        self.subject, self.index, self.sweeps = subject, index, sweeps
        self.held_bytes: dict[str, list[float]] = {}  # by task

    def _run(self, title: str, samples: Sequence[Any], measure: Callable[..., Record]) -> list[Record]:
        with Sweeps(self.subject) as own:
            results = (self.sweeps or own).run(
                title, samples, lambda one: partial(measure, self.subject, one)
            )
        return results[self.index]

    def _score(self, requests: list[scoring.Request]) -> dict[scoring.Request, scoring.Score]:
        batches = scoring.batches_of(requests)
        return scoring.by_request(batches, self._run("scoring", batches, scoring.score_batch))

    def _note(self, instance: Any, held: float) -> None:
        self.held_bytes.setdefault(instance.task_name, []).append(held)

    def loglikelihood(self, requests: list[Any], **_: Any) -> list[tuple[float, bool]]:
        encoded = [scoring.encode_request(self.subject, *each.args) for each in requests]
        scores = self._score(encoded)
        for instance, request in zip(requests, encoded, strict=True):
            self._note(instance, scores[request].held_bytes)
        return [(scores[request].log_probability, scores[request].greedy) for request in encoded]

    def loglikelihood_rolling(self, requests: list[Any], **_: Any) -> list[float]:
        subject = self.subject
        length, texts = subject.fit_length(None, _ROLLING_LENGTH), []
        for instance in requests:
            windows = get_rolling_token_windows(
                subject.encode(instance.args[0]), subject.text_boundary, length, 1
            )
            pairs = map(make_disjoint_window, windows)
            texts.append([scoring.fit_request(subject, known, new, whole=True) for known, new in pairs])
        scores = self._score([window for text in texts for window in text])
        for instance, text in zip(requests, texts, strict=True):
            self._note(instance, max((scores[window].held_bytes for window in text), default=0))
        return [sum(scores[window].log_probability for window in text) for text in texts]

    def generate_until(self, requests: list[Any], **_: Any) -> list[str]:
        prompts = [self._prompt(each.args[0], each.args[1], seed) for seed, each in enumerate(requests)]
        records = self._run("writing", prompts, write)
        for instance, record in zip(requests, records, strict=True):
            self._note(instance, record["bytes"])
        return [record["text"] for record in records]

    def _prompt(self, context: str, given: dict[str, Any], seed: int) -> Prompt:
        subject, options = self.subject, dict(normalize_gen_kwargs(given, 256))
        new, stops = options.pop("max_gen_toks"), [stop for stop in options.pop("until") if stop]
        if not options["do_sample"]:
            options.pop("temperature", None)
        tokens = subject.start + subject.encode(context) or [subject.text_boundary]
        if (most := subject.architecture.max_positions) is not None:
            if new >= most:
                raise KVPruneError(
                    f"The task writes {new:,} tokens, but the model has only {most:,} positions."
                )
            tokens = tokens[new - most :]
        return Prompt(tokens, new, stops, options, seed)


@register_model("kvprune")
class PrunedLM(SubjectLM):
    """Its arguments are named like the options of `kvprune generate`. It makes its own batches."""

    def __init__(
        self,
        pretrained: str,
        policy: str | None = "auto",
        budget: str | float | None = None,
        storage: str | None = None,
        device: str | None = None,
        dtype: str = "auto",
        batch_size: Any = None,
        max_batch_size: Any = None,
        **options: Any,
    ) -> None:
        # The harness parses "none" as None.
        chosen = named_policy(str(policy), None if budget is None else str(budget), **options)
        candidate = Candidate(str(policy), chosen, {"storage": storage})
        super().__init__(Subject(*load_model(pretrained, device or "auto", dtype), [candidate]))


if __name__ == "__main__":
    from lm_eval.__main__ import cli_evaluate

    cli_evaluate()
