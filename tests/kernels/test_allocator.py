import platform
import subprocess
import sys

import pytest

# In a process of its own, because the allocator's state depends on all that ran before.
PRINT_KEPT_MEGABYTES = """
import mmap
from pathlib import Path
from prcli.kernels.allocator import reusing_memory

def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE >> 20

def use_and_free_192_megabytes():
    return len([bytearray(b"x") * 2**23 for _ in range(24)])

before = resident()
with reusing_memory():
    use_and_free_192_megabytes()
    use_and_free_192_megabytes()
    print(resident() - before)
use_and_free_192_megabytes()
print(resident() - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is set")
def test_freed_memory_is_reused_inside_the_block_and_given_back_after_it():
    printed = subprocess.check_output([sys.executable, "-c", PRINT_KEPT_MEGABYTES])
    inside, afterwards = map(int, printed.split())
    assert inside == pytest.approx(192, abs=16)
    assert afterwards < 80  # glibc may keep 64 MB at the end of its heap
