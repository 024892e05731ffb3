"""Fit a model from sums over blocks of workers, without holding its rows."""
