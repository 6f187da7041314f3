"""The library on a stand-in for MPS."""

from pathlib import Path

from support import assert_passes_in_its_own_process


def test_on_a_device_with_the_limits_of_mps():
    assert_passes_in_its_own_process(Path(__file__).with_name("device_cases.py"))
