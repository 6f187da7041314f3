"""Attention over pages: tensors in, tensors out. `contract.py` says what every backend is handed."""
