"""The functions and results that both Python programs and the commands use."""
