"""Summaries and tables: formatting only."""
