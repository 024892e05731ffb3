"""Inference across two fits: whether they share errors, and how alike their effects are."""
