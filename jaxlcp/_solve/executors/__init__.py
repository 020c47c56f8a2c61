"""Where the stages run. Start with `driver.py`."""
