"""Reads the frames of producer.js, with the standard library alone."""
import ctypes
import mmap
import os
import platform
import sys
import time

HEADER, FRAMES = 64, 10
SYS_FUTEX = {"x86_64": 202, "aarch64": 98}[platform.machine()]
FUTEX_WAIT, FUTEX_WAKE = 0, 1
libc = ctypes.CDLL(None)

path = "/dev/shm" + (sys.argv[1] if len(sys.argv) > 1 else "/frames")
while not os.path.exists(path):
    time.sleep(0.01)
memory = mmap.mmap(os.open(path, os.O_RDWR), 0)  # The name never appears before its size does.
produced, consumed = (ctypes.c_int32.from_buffer(memory, offset) for offset in (0, 4))

for number in range(1, FRAMES + 1):
    while produced.value < number:
        libc.syscall(SYS_FUTEX, ctypes.byref(produced), FUTEX_WAIT, number - 1, None)
    print(f"frame {number}: sum {sum(memoryview(memory)[HEADER:])}")
    consumed.value = number
    libc.syscall(SYS_FUTEX, ctypes.byref(consumed), FUTEX_WAKE, 1)
