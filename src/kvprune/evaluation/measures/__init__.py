"""What is measured on a text or on answers: perplexity, divergence, attention, accuracy, ROUGE."""

# The last tokens of a context are where a budget binds. A mean over the whole of it flatters.
TAIL = 192
