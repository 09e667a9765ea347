"""One user's crowd of files or locks. It does its work once for each line of input. Usage: crowds.py NAME DIR COUNT"""
import ctypes
import fcntl
import os
import resource
import sys
import threading

name, top, count = sys.argv[1], sys.argv[2], int(sys.argv[3])
libc = ctypes.CDLL(None)
libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t] + [ctypes.c_int] * 3 + [ctypes.c_long]
libc.mmap.restype = ctypes.c_void_p
resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
os.mkdir(f"{top}/crowd")
os.chdir(f"{top}/crowd")
os.mknod("one-shm")
os.truncate("one-shm", 4096)


def rename_twice():
    os.rename(f"{top}/crowd", f"{top}/moved")
    os.rename(f"{top}/moved", f"{top}/crowd")


def control(file, text=None):
    with open(f"{top}/.mmapfs/{file}", "w" if text else "r") as it:
        it.write(text) if text else it.read()


def links():
    for n in range(count):
        os.link("one-shm", f"{n}-shm")
    while True:
        yield
        rename_twice()
        os.unlink("0-shm")
        os.link("one-shm", "0-shm")
        os.truncate("one-shm", 4096)


def links_outside():
    """Half of the names are outside the quota, and one is not exempt."""
    os.mkdir(f"{top}/other")
    for n in range(count):
        os.link("one-shm", f"{top}/{'other' if n < count / 2 else 'crowd'}/{n}-shm")
    os.link("one-shm", "plain")
    os.unlink("one-shm")
    while True:
        yield
        for line in "1G crowd", "1G other", "none crowd", "none other":
            control("quotas", line)
        rename_twice()


def files(work):
    for n in range(count):
        os.mknod(str(n))
    while True:
        yield
        work()


def quota():
    return files(lambda: [control("quotas", f"{size} crowd") for size in ("1G", "none")])


def makers():
    return files(rename_twice)


def open_unlinked():
    return [os.open(".", os.O_RDWR | os.O_TMPFILE) for _ in range(count)]


def quota_of_unlinked():
    control("quotas", "1G crowd")
    open_unlinked()
    while True:
        yield
        for size in "none", "1G":
            control("quotas", f"{size} crowd")


def closes():
    while True:
        fds = open_unlinked()
        yield
        for fd in fds:
            os.close(fd)


def descend():
    for _ in range(count):
        os.mkdir("d")
        os.chdir("d")


def creating():
    while True:
        yield
        for _ in range(100):
            os.mknod("x")
            os.unlink("x")


def depth():
    descend()
    return creating()


def stranger_at_depth():
    os.umask(0)
    descend()
    os.setuid(65534)
    return creating()


def refusals():
    descend()
    os.mknod("x")
    os.truncate("x", 4096)
    libc.mmap(None, 4096, 1, 1, os.open("x", os.O_RDWR), 0)
    while True:
        yield
        for _ in range(100):
            assert libc.truncate(b"x", ctypes.c_long(0)) < 0


def closed_locks():
    fds = [os.open("one-shm", os.O_RDWR) for _ in range(count)]
    for fd in fds:
        fcntl.flock(fd, fcntl.LOCK_SH)
        libc.mmap(None, 4096, 1, 1, fd, 0)
    for fd in fds:
        os.close(fd)
    kept = []
    while True:
        yield
        kept += [os.open("one-shm", os.O_RDONLY) for _ in range(5)]


def waiters():
    fds = [os.open("one-shm", os.O_RDWR) for _ in range(count + 1)]

    def take_turn(fd):
        fcntl.flock(fd, fcntl.LOCK_SH)
        fcntl.flock(fd, fcntl.LOCK_UN)

    while True:
        fcntl.flock(fds[0], fcntl.LOCK_EX)
        threads = [threading.Thread(target=take_turn, args=[fd]) for fd in fds[1:]]
        for thread in threads:
            thread.start()
        yield
        fcntl.flock(fds[0], fcntl.LOCK_UN)
        for thread in threads:
            thread.join()


def handles():
    for _ in range(count):
        os.open("one-shm", os.O_RDWR)
    while True:
        yield
        control("options", "qshrmemctl=0")
        os.close(os.open("one-shm", os.O_RDWR))
        control("unbound")
        control("options", "qshrmemctl=1")


def holds():
    pool = libc.posix_typed_mem_open(b"ram", os.O_RDWR, 1)
    assert all(libc.mmap(None, 4096, 3, 1, pool, 0) != 2**64 - 1 for _ in range(count))
    while True:
        yield
        control("pools/ram/info")


for _ in globals()[name]():
    print("ready", flush=True)
    if not sys.stdin.readline():
        os._exit(0)
