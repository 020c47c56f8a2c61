"""Methods that only multiply by A."""
