"""From a validated file to the immutable tables that runners and solvers read."""
