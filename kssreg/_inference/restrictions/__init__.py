"""Tests of linear restrictions, few or many. Start at `wald.py`, which chooses the test."""
