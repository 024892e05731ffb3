"""From a formula and data to a pruned sample and a numeric design."""
