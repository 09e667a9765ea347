"""
Works on a mount without a pause, and checks every answer. Usage: verifying_load.py DIR NAME.
It runs until its input closes, and then prints its number of rounds. Any error at all is a failure.
"""
import ctypes
import errno
import mmap
import os
import select
import sys

libc = ctypes.CDLL(None, use_errno=True)
os.chdir(sys.argv[1])
os.mkdir(sys.argv[2])
os.chdir(sys.argv[2])
pool = libc.posix_typed_mem_open(b"/ram", os.O_RDWR, 1)


def frozen(fd):
    try:
        os.ftruncate(fd, 1)
    except OSError as error:
        return error.errno == errno.EPERM


lasting = os.open("lasting", os.O_RDWR | os.O_CREAT)
os.ftruncate(lasting, 4096)
counter = mmap.mmap(lasting, 4096)
os.unlink("lasting")
kept = mmap.mmap(pool, 4096)
kept[:4] = b"mine"
print("ready", flush=True)
rounds = 0
while not select.select([0], [], [], 0)[0]:
    rounds += 1
    mark = b"%16d" % rounds
    counter[:16] = mark
    assert os.pread(lasting, 16, 0) == mark and frozen(lasting) and kept[:4] == b"mine"
    os.mkdir("d")
    a = os.open("a", os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_APPEND)
    b = os.open("d/b", os.O_RDWR | os.O_CREAT | os.O_EXCL)
    os.write(a, mark)
    os.write(a, mark)
    os.ftruncate(b, 8192)
    with mmap.mmap(b, 8192) as memory, mmap.mmap(pool, 8192) as block:
        assert block[:16] == bytes(16)
        memory[:16] = block[:16] = mark
    assert frozen(b) and os.fstat(a).st_size == 32
    assert libc.renameat2(-100, b"a", -100, b"d/b", 2) == 0
    assert (os.stat("a").st_size, os.stat("d/b").st_size) == (8192, 32)
    os.link("a", "c")
    os.symlink("c", "s")
    os.rename("c", "d/b")
    assert sorted(os.listdir(".")) == ["a", "d", "s"] and os.fstat(b).st_nlink == 2
    assert os.pread(a, 64, 0) == mark * 2 and os.pread(b, 16, 0) == mark
    os.close(a)
    for name in ("a", "d/b", "s"):
        os.unlink(name)
    os.close(b)
    os.rmdir("d")
os.chdir("..")
os.rmdir(sys.argv[2])
print(rounds)
