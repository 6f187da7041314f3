from dataclasses import dataclass

from kvprune.policies.base import Policy


@dataclass(frozen=True)
class Window(Policy):
    """Keeps the first few tokens, on which models park spare attention, and the newest ones.

    StreamingLLM: Xiao et al., 2023, arXiv 2309.17453.

    Args:
        budget: What is kept; see `Policy`.
        sinks: How many first tokens always stay. With none, quality collapses.
    """

    sinks: int = 4
    recent = 1.0
