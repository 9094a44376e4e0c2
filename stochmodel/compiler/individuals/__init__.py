"""Compiles individual-based models."""
