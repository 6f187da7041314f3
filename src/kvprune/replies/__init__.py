"""Reading a chat model's reply: its thoughts, its answer and its tool calls."""

EFFORTS = ("none", "minimal", "low", "medium", "high", "xhigh", "max")
