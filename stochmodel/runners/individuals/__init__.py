"""Simulates individual-based models."""
