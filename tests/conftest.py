import os

import jax
import pytest

from jaxlcp._support import programs

# With JAXLCP_DEFAULT_JAX set, the tests marked `defaults` run with JAX as a user gets it.
if not os.environ.get("JAXLCP_DEFAULT_JAX"):
    jax.config.update("jax_num_cpu_devices", 2)  # For the sharding tests.
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # Compiling takes most of the time.
    if jax.__version_info__ < (0, 11):  # The older emitters are quicker. Newer versions have none.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(autouse=True)
def _programs_of_earlier_tests_do_not_count():
    """Or they would be let go in the middle of a test that counts compilations."""
    programs._PROGRAMS.count = 0


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the tests marked `slow` too")


def pytest_collection_modifyitems(config, items):
    """A selection by marks or by a test's name is taken as it is."""
    if config.option.all or config.option.markexpr or any("::" in arg for arg in config.args):
        return
    config.hook.pytest_deselected(items=[x for x in items if x.get_closest_marker("slow")])
    items[:] = [x for x in items if not x.get_closest_marker("slow")]
