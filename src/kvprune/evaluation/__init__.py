"""Measurements of quality, memory and speed."""
