"""Answering a file of requests."""
