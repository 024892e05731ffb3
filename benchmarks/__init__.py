"""Benchmarks of speed, memory, size and coverage. Run each with python -m."""
