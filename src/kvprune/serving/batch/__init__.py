"""Answering a file of requests."""

THOUGHT_TOKENS = 8192  # what `eval prompts` allows a model before its answer
