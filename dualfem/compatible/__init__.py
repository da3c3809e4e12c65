"""The compatible solution: a continuous displacement that meets the supports."""
