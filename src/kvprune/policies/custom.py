"""The scorer of a policy that writes its own `rank` or `score`."""

import numpy as np
import torch
from torch import Tensor

from kvprune.core.device import upload
from kvprune.core.evict import Candidates, Heads
from kvprune.core.fields import Tensors
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Backend, Scorer, Tokens
from kvprune.core.schedule import Schedule
from kvprune.core.schedule import Step as ScheduleStep
from kvprune.errors import KVPruneError
from kvprune.policies.base import Policy, Review, Step, overrides


class CustomScorer(Scorer):
    def __init__(self, policy: Policy) -> None:
        self.policy, self._ranks = policy, overrides(policy, "rank")
        self.token_by_token = overrides(policy, "score")

    def worth(self, candidates: Candidates) -> Tensor:
        if not self._ranks:
            return super().worth(candidates)
        with torch.inference_mode(False), torch.no_grad():  # it may want to keep what it sees
            positions = candidates.visible().long()
            keys, values = candidates.keys_and_values(empty := positions < 0)
            scores = candidates.field("scores").masked_fill_(empty, 0)
            return _called(self.policy, "rank", Review(keys, values, positions, scores))

    def read(
        self, layer: LayerCache, backend: Backend, schedule: Schedule, tokens: Tokens, output: Tensor | None
    ) -> Tensor | None:
        return (_Scoring(backend, self.policy) if self.token_by_token else backend).run(
            layer, schedule, tokens, output
        )


class _Scoring(Backend):
    """Another backend, with the policy's `score` after each token."""

    def __init__(self, backend: Backend, policy: Policy) -> None:
        super().__init__(backend.scorer)
        self._backend, self._policy = backend, policy

    def evict(self, layer: LayerCache, step: ScheduleStep, entering: Tensors | None = None) -> None:
        self._backend.evict(layer, step, entering)

    def attend(self, layer: LayerCache, step: ScheduleStep, tokens: Tokens, output: Tensor | None) -> Tensor:
        heads = Heads.at_rest(layer, step.sequences, step.residual, step.first + step.length, step.shift)
        held = Candidates(layer, heads)
        old = held.field("scores").masked_fill_(
            held.positions == held.uploaded(layer.by_head(step.first))[0], 0
        )
        layer.forget(step.sequences)  # so that the backend leaves just the attention
        output, held = self._backend.attend(layer, step, tokens, output), Candidates(layer, heads)
        empty = (positions := held.visible()) < 0
        keys, values = held.keys_and_values(empty)
        given = Step(
            old.masked_fill(empty, 0), held.field("scores").masked_fill_(empty, 0), keys, values, positions
        )
        idle = empty | (held.uploaded(layer.by_head(step.length))[0] == 0)
        paged, newest = torch.where(idle, old, _called(self._policy, "score", given)).split(
            (held.width, held.length), 1
        )
        held.write(held.slots, Tensors(scores=paged))
        real = upload(
            np.array(np.nonzero(np.arange(held.length) < heads.held[:, None])), layer.device
        ).unbind()
        layer.exact.write((heads.window[0][real], heads.window[1][real]), Tensors(scores=newest[real]))
        return output


def _called(policy: Policy, method: str, given: Review | Step) -> Tensor:
    result = getattr(policy, method)(given)
    if not isinstance(result, Tensor) or result.shape != given.scores.shape:
        name = f"{type(policy).__name__}.{method}"
        raise KVPruneError(f"{name} must return a tensor shaped like {type(given).__name__.lower()}.scores.")
    return result.detach().float()
