"""What to keep. A policy only describes; it holds no state and imports no torch."""
