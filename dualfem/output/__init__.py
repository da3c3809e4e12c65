"""Pictures, result files and reports."""
