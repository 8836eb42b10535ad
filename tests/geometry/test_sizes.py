import subprocess
import sys

import pytest

import fastpix as fp

TRIANGLE = [(0, 0), (1, 0), (0, 1)]


@pytest.mark.parametrize(
    "call",
    [
        lambda: fp.rectangle(10**5, 10**5),
        lambda: fp.box(10**400, 1, 1),
        lambda: fp.unit_square(10**400),
        lambda: fp.unit_square(3, h=1e-300),
        lambda: fp.disk(h=1e-6),
        lambda: fp.disk(pixels=(10**5, 10**5)),
        lambda: fp.polygon(TRIANGLE, h=5e-324),
        lambda: fp.rectangle(1, 1).refine(10**9),
        lambda: fp.rectangle(1, 1).with_pixels(grid=(10**10, 10**10)),
        lambda: fp.rectangle(1, 1).to_image([1, 2], (10**5, 10**5)),
    ],
)
def test_past_32_bits(call):
    with pytest.raises(ValueError, match="32-bit limit"):
        call()


CAPPED = """
import resource, fastpix as fp
small = fp.disk()
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
for call in (
    lambda: fp.rectangle(9000, 9000),
    lambda: fp.box(300, 300, 300),
    lambda: fp.unit_square(3, h=1e-4),
    lambda: fp.disk(h=2e-4),
    lambda: fp.polygon([(0, 0), (1, 0), (0, 1)], h=1e-4),
    lambda: small.refine(8),
    lambda: small.to_image(small.volumes, (30000, 30000)),
):
    try:
        call()
    except MemoryError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced cap on address space")
def test_past_the_memory():
    run = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True, timeout=120)
    assert run.stdout.count("GiB, but this process can use") == 7, run.stdout + run.stderr
