"""The processors that a library can be built for: the levels of x86-64, or the plainest of any kind."""

from typing import NamedTuple

from llvmlite import binding

from fastpix._base import checks

ON_X86 = binding.get_process_triple().startswith("x86_64")


class Instructions(NamedTuple):
    """The bits that must be set in the answers of `cpuid` and `xgetbv`."""

    leaf_1: int = 0  # ecx
    leaf_7: int = 0  # ebx
    extended: int = 0  # ecx of leaf 0x80000001
    registers: int = 0  # those that the operating system saves


class Processor(NamedTuple):
    """A kind of processor."""

    name: str
    description: str
    lanes: int  # doubles in a vector
    features: tuple[str, ...]  # LLVM's names of its extensions
    instructions: Instructions

    @property
    def llvm_name(self) -> str:
        return "x86-64" if ON_X86 and self.name == "generic" else self.name


# Each extension's bit in its register
_LEAF_1 = {"sse3": 0, "ssse3": 9, "fma": 12, "cx16": 13, "sse4.1": 19, "sse4.2": 20, "movbe": 22}
_LEAF_1 |= {"popcnt": 23, "xsave": 26, "avx": 28, "f16c": 29}
_LEAF_7 = {"bmi": 3, "avx2": 5, "bmi2": 8}
_LEAF_7_AVX512 = {"avx512f": 16, "avx512dq": 17, "avx512cd": 28, "avx512bw": 30, "avx512vl": 31}
_EXTENDED = {"sahf": 0, "lzcnt": 5}
_HAS_XGETBV = 1 << 27
_AVX_REGISTERS = 0x06
_AVX512_REGISTERS = 0xE6


def _level(name: str, description: str, lanes: int, leaf_7: dict[str, int], registers: int) -> Processor:
    def mask(bits: dict[str, int]) -> int:
        return sum(1 << bit for bit in bits.values())

    instructions = Instructions(mask(_LEAF_1) | _HAS_XGETBV, mask(leaf_7), mask(_EXTENDED), registers)
    return Processor(name, description, lanes, (*_LEAF_1, *leaf_7, *_EXTENDED), instructions)


_TARGETS = [  # each has all the instructions of those before it
    Processor(
        "generic", f"any {binding.get_process_triple().partition('-')[0]} processor", 2, (), Instructions()
    ),
    _level("x86-64-v3", "x86-64 with AVX2 and FMA", 4, _LEAF_7, _AVX_REGISTERS),
    _level("x86-64-v4", "x86-64 with AVX-512", 8, _LEAF_7 | _LEAF_7_AVX512, _AVX512_REGISTERS),
]


def named(cpu: object) -> Processor:
    """The target that `export` was given."""
    known = {target.name: target for target in _TARGETS}
    if not isinstance(cpu, str) or (cpu != "native" and cpu not in known):
        raise checks.unknown_name(cpu, "cpu", ["native", *known])
    if cpu == "native":
        return [target for target in _TARGETS if runs_here(target)][-1]
    if known[cpu].features and not ON_X86:
        raise ValueError(f"cpu={cpu!r} needs an x86-64 machine to export from: use 'native' here")
    return known[cpu]


def runs_here(target: Processor) -> bool:
    """Whether this machine has the target's instructions."""
    return not target.features or all(map(binding.get_host_cpu_features().get, target.features))
