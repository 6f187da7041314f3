"""The server and the batch job on Ray."""
