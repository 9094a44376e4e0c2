"""Exact analysis: state spaces, classes, elimination and transients. Nothing here prints."""
