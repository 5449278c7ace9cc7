import platform
import subprocess
import sys

import pytest

from tests.support.processes import ENVIRONMENT

# Frees 40 MB below a block that stays, and prints the kB held before and after.
HOLES = """
import re
from drivers.system import return_free_memory
held = lambda: re.search(r"RssAnon:\\s*(\\d+)", open("/proc/self/status").read())[1]
blocks = [b"x" * 50_000 + bytes([n % 256]) for n in range(800)]
del blocks[:-1]
print(held())
return_free_memory()
print(held())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is glibc that keeps them")
def test_free_pages_inside_the_heap_go_back_to_the_system():
    before, after = map(int, subprocess.check_output([sys.executable, "-c", HOLES], env=ENVIRONMENT).split())
    assert before - after > 30_000
