"""Answering many requests at once: the engine, the HTTP server, the batch job, and both on Ray."""
