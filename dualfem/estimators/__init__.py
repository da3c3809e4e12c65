"""Error estimators, one method a file, all behind the protocol in `protocol`."""
