"""Code in an interpreter of its own, so that a crash or a hang shows as a failure."""

import socket
import subprocess
import sys
from pathlib import Path

HUNG = 600  # Seconds. Far more than the slowest machine needs.


def run_python(code, *options):
    command, root = [sys.executable, *options, "-c", code], Path(__file__).parent.parent
    run = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=HUNG)
    assert run.returncode == 0, run.stderr
    return run


def run_two_processes(code, devices=1):
    """Under `jax.distributed`, each with so many CPU devices."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    joining = f"""
import sys, jax
jax.config.update("jax_num_cpu_devices", {devices})
jax.distributed.initialize(
    "{address}", 2, int(sys.argv[1]), coordinator_bind_address="{address}",
    cluster_detection_method="deactivate",
)
"""
    command = [sys.executable, "-c", joining + code]
    workers = [
        subprocess.Popen([*command, rank], stderr=subprocess.PIPE, text=True) for rank in "01"
    ]
    try:
        for worker in workers:
            errors = worker.communicate(timeout=HUNG)[1]
            assert worker.returncode == 0, errors
    finally:
        for worker in workers:
            worker.kill()
