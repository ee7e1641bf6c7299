"""Each module is a command, run from the repository root: ``python -m benchmarks.speed``."""
