"""The main programs on a GPU: their times if there is one, and what they would ask of one."""
