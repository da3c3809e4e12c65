"""Materials, supports, loads and the problem: what the user states, with no discretisation."""
