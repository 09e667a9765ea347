"""Shrinks a shared-memory object under its own mapping, as any careless peer could."""
import mmap
import os

fd = os.open("/dev/shm/shrink-demo", os.O_RDWR | os.O_CREAT, 0o600)
os.unlink("/dev/shm/shrink-demo")
os.ftruncate(fd, 8192)
memory = mmap.mmap(fd, 8192)
try:
    os.ftruncate(fd, 0)
except OSError as error:
    print("ftruncate:", error.strerror)
memory[:] = bytes(8192)
print("the mapping is intact")
