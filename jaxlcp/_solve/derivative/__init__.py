"""The derivative of a solution. Start with `implicit.py`."""
