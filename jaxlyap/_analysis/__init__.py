"""One question per file, each a short function on top of the engine."""
