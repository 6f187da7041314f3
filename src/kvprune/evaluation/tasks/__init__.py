"""What a model is asked: hidden facts, RULER, multiple choice, summaries."""
