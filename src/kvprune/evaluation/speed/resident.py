"""The most memory that this process has held."""

import os
import sys
from pathlib import Path

import psutil


def peak_resident_bytes() -> int:
    if sys.platform == "linux":  # getrusage would count the peak of the process that started this one
        status = Path(f"/proc/{os.getpid()}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
