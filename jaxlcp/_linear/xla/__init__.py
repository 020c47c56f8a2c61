"""Linear solves inside a compiled program."""
