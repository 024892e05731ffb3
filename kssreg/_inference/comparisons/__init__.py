"""Inference across two fits."""
