"""Run the Python blocks of a Markdown page as one script: `python examples.py PAGE`.

A comment after a call of `print` is the output that it must give.
"""

import contextlib
import io
import re
import sys
import warnings
from pathlib import Path


def check(page):
    blocks = re.findall(r"^```python\n(.*?)^```", Path(page).read_text("utf-8"), re.M | re.S)
    script, output = "".join(blocks), io.StringIO()
    with contextlib.redirect_stdout(output), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        exec(compile(script, page, "exec"), {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", script, re.M)
    assert promised, f"{page} promises no output"
    printed = iter(output.getvalue().splitlines())
    for line in promised:
        assert line in printed, f"expected {line!r}, in order, in:\n{output.getvalue()}"


if __name__ == "__main__":
    check(sys.argv[1])
