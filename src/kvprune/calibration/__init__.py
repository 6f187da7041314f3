"""Measuring heads, and sharing out a budget among them."""
