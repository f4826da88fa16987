"""Speed and memory, as ratios to peers that run in the same process."""
