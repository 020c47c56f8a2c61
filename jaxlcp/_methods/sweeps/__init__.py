"""Methods whose step is one pass over the rows."""
