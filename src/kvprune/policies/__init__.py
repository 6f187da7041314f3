"""What to keep. A policy only describes, and importing it loads no torch. `planning` gives it its parts."""
