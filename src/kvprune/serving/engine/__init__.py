"""Continuous batching: from sequences of tokens to their next tokens."""
