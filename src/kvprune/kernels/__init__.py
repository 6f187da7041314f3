"""The arithmetic: tensors in, tensors out."""
