"""Expressions: the grammar, the terms they lower to, and their evaluation."""
