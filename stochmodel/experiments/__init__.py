"""Many runs: workers, blocks and statistics."""
