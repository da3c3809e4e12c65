"""Readers of mesh files. Each runs on one rank and returns the file's `Contents`."""
