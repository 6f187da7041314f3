"""The cache itself. It takes tensors and a plain description of a model, and knows no engine."""
