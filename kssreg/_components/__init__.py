"""Quadratic forms and their plug-in, homoscedastic and leave-out estimates."""
