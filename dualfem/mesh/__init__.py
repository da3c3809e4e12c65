"""Domains: reading, naming, refining and splitting meshes."""
