"""A small, bounded key-value cache for Hugging Face decoders."""
