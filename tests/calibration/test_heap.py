import platform
import subprocess
import sys

import pytest

# Every second block stays, so the freed ones lie inside the heap, where glibc keeps them.
FRAGMENTING = """
import psutil
from kvprune.calibration.heap import Heap
heap = Heap()
blocks = [b"x" * (90_000 if index % 2 else 1000) for index in range(8000)]
del blocks[1:-2:2]
before = psutil.Process().memory_info().rss
heap.trim_if_grown()
print(before - psutil.Process().memory_info().rss)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has malloc_trim")
def test_freed_memory_inside_the_heap_goes_back_to_the_system():
    assert int(subprocess.check_output([sys.executable, "-c", FRAGMENTING])) > 250_000_000
