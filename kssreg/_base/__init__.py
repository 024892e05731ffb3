"""Helpers that every layer may use: arrays, checks of arguments, memory, threads and caches."""
