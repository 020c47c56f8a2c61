"""XLA's compiler for a GPU, which needs no GPU, and counts of what its programs hold."""

import functools
import importlib.metadata
import importlib.util
import math
import re
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

_COMPUTATION = re.compile(r"(?ms)^(ENTRY )?%([\w.\-]+) \([^\n]*\{\n(.*?)^\}")
_INSTRUCTION = re.compile(r"(?m)^\s*(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*?)\)(.*)$")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_KERNELS = {"fusion", "custom-call", "copy", "fft", "sort", "triangular-solve", "cholesky"}
_BATCHED_ROWS = 128  # For each member. With more rows, jaxlib takes the members one by one.


def lack(description: Path | None) -> str | None:
    """What is missing here in order to compile."""
    if description is None or not description.exists():
        return "there is no description of a GPU, in XLA's format"
    if jax.__version_info__ < (0, 12):
        return "to compile for an absent GPU takes JAX 0.12 or newer"
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        return "jax-cuda13-plugin is not installed"
    if importlib.metadata.version("jax-cuda13-plugin") != importlib.metadata.version("jaxlib"):
        return "jax-cuda13-plugin and jaxlib differ in their versions"
    if shutil.which("ptxas") is None and not any(
        importlib.metadata.distributions(name="nvidia-cuda-nvcc")
    ):
        return "ptxas is not on the path, and nvidia-cuda-nvcc is not installed"
    return None


class Work(NamedTuple):
    """Of one pass, in which each branch is taken, and a loop that is not counted has one trip.

    `traffic` is the bytes of all kernels' operands and results, even of those read only in part.
    """

    launches: int = 0
    waits: int = 0
    traffic: int = 0

    def plus(self, other: "Work", times: int = 1) -> "Work":
        return Work(*(a + times * b for a, b in zip(self, other, strict=True)))


class _Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: str
    attributes: str

    @property
    def size(self) -> int:
        """In bytes."""
        arrays = _ARRAY.findall(self.shape)
        return sum(int(bits or 8) // 8 * math.prod(_numbers(sizes)) for bits, sizes in arrays)

    @property
    def trips(self) -> int | None:
        known = re.search(r'known_trip_count":\{"n":"(\d+)"', self.attributes)
        return known and int(known[1])

    @property
    def called(self) -> list[str]:
        """The computations that a loop, a branch or a call runs."""
        if self.kind not in ("while", "conditional", "call"):
            return []
        return re.findall(
            r"%([\w.\-]+)", re.split("control-predecessors|metadata", self.attributes)[0]
        )


class Compiled:
    """A function's optimised program, for the GPU that the file describes."""

    def __init__(self, description: Path, function: Callable[..., Any], *arguments: Any) -> None:
        options = {"target_config": description.read_text(), "topology": "1x1x1"}
        devices = topologies.get_topology_desc(platform="cuda", **options).devices
        on_gpu = jax.NamedSharding(jax.sharding.Mesh(devices, ("gpu",)), jax.P())
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_gpu),
            jax.eval_shape(lambda: arguments),
        )
        with mock.patch("jax.device_count", return_value=1):  # However many CPUs there are.
            self.text = jax.jit(function).lower(*shapes).compile().as_text() or ""
        self._bodies: dict[str, list[_Instruction]] = {}
        for is_entry, name, body in _COMPUTATION.findall(self.text):
            self._bodies["" if is_entry else name] = [
                *map(_Instruction._make, _INSTRUCTION.findall(body))
            ]

    @property
    def work(self) -> Work:
        return self._work_of("")

    @property
    def loops(self) -> list[tuple[int | None, Work]]:
        """The trips of each, if they are counted, and the work of one."""
        return [(loop.trips, self._trip(loop)) for loop in self._all("while")]

    @property
    def longest_loop(self) -> int:
        """The most launches of any counted loop."""
        return max((trips * trip.launches for trips, trip in self.loops if trips), default=0)

    @property
    def factorisations(self) -> list[tuple[int, ...]]:
        """The shape of each LU."""
        calls = (call for call in self._all("custom-call") if "getrf" in call.attributes)
        return [tuple(_numbers(_ARRAY.findall(call.shape)[0][1])) for call in calls]

    @property
    def unbatched(self) -> list[tuple[int, ...]]:
        """Those that jaxlib would take one member at a time."""
        return [
            (*batch, rows, columns)
            for *batch, rows, columns in self.factorisations
            if (count := math.prod(batch)) > 1
            and (rows != columns or rows // count > _BATCHED_ROWS)
        ]

    def _all(self, kind: str) -> Iterator[_Instruction]:
        return (each for body in self._bodies.values() for each in body if each.kind == kind)

    def _trip(self, loop: _Instruction) -> Work:
        """A counted loop never runs its condition."""
        (body,) = re.findall(r"body=%([\w.\-]+)", loop.attributes)
        names = loop.called if loop.trips is None else [body]
        return functools.reduce(Work.plus, map(self._work_of, names))

    def _work_of(self, computation: str) -> Work:
        sizes = {each.name: each.size for each in self._bodies[computation]}
        work = Work()
        for each in self._bodies[computation]:
            if each.kind in _KERNELS:
                read = sum(sizes[name] for name in re.findall(r"%([\w.\-]+)", each.operands))
                work = work.plus(Work(launches=1, traffic=read + each.size))
            elif each.kind == "while":
                work = work.plus(self._trip(each), each.trips or 1).plus(
                    Work(waits=int(each.trips is None))
                )
            else:
                work = functools.reduce(Work.plus, map(self._work_of, each.called), work)
                work = work.plus(Work(waits=int(each.kind == "conditional")))
        return work


def _numbers(text: str) -> list[int]:
    return [int(number) for number in text.split(",") if number]
