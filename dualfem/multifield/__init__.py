"""Elements with an independent stress, and the error estimate that they give (Beltrán and Alarcón)."""
