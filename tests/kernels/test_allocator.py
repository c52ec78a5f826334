import platform
import subprocess
import sys

import pytest

# In a process of its own, because the allocator's state depends on all that ran before.
COUNT_FAULTS = """
import resource
from prcli.kernels.allocator import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    arrays = [bytearray(b"x") * 2**23 for _ in range(12)]
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with reusing_memory():
    print(faults(), faults())
faults()
print(faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is set")
def test_freed_memory_is_reused_inside_the_block_and_given_back_after_it():
    printed = subprocess.check_output([sys.executable, "-c", COUNT_FAULTS])
    first, again, afterwards = map(int, printed.split())
    assert again < first / 4 < afterwards
