"""The errors and warnings that a user can cause."""


class DualFemError(Exception):
    """Bad input or a failed solve. It is raised on all ranks alike, and names the cause and the remedy."""


class SolverError(DualFemError):
    """A linear solve failed, or was refused before it started."""


class DualFemWarning(UserWarning):
    """Input that can be analysed, but may not be what the user meant."""
