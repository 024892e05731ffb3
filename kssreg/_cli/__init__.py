"""The command `kssreg`."""
