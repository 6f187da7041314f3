"""Compiling our C for this processor, and calling it."""
