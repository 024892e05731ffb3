"""Tests of linear restrictions, few or many."""
