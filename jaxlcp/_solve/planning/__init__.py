"""Which methods run, where and in what order. Start with `table.py`."""
