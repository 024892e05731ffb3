"""The public classes and functions, which wire the layers below together."""
