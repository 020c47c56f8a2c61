"""The examples in the docstrings and the manual."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlcp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = {
    f"{module.__name__}.{name}".removeprefix("jaxlcp."): getattr(module, name)
    for module in (jaxlcp, jaxlcp.gallery, jaxlcp.io)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", [k for k, v in PUBLIC.items() if ">>>" in v.__doc__])
def test_docstring(name):
    names = {"jax": jax, "jnp": jnp, "np": np, "jaxlcp": jaxlcp}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.parametrize(  # CI runs the README's example against the installed wheel.
    "page", [p for p in PAGES[1:] if "```python\n" in p.read_text("utf-8")], ids=lambda p: p.name
)
@pytest.mark.slow
def test_page_in_a_fresh_interpreter(page, tmp_path):
    command = [sys.executable, ROOT / "tests/examples.py", page]
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "PYTHONPATH": str(ROOT)}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_the_reference_names_all_that_is_public():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in PUBLIC if not re.search(rf"`{name}\b", reference)] == []


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
