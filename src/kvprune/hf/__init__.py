"""What adapts transformers' models to the core."""
