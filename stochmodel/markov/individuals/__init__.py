"""Solves small closed populations of individuals by renewal equations."""
