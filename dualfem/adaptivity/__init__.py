"""Marking, size ratios, the adaptive loop and its checkpoints."""
