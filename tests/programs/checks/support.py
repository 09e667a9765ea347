"""What the checks share. A check runs in a process and a directory of its own. It asserts, or returns its answer."""
import ctypes
import errno
import mmap
import os
import signal
import traceback

libc = ctypes.CDLL(None, use_errno=True)
CHECKS = []
PAGE = mmap.PAGESIZE
GIB = 1 << 30


def check(function):
    CHECKS.append(function)


def equal(actual, expected):
    assert actual == expected, f"{actual!r} is not {expected!r}"


def fails(code, action, *args, **options):
    try:
        action(*args, **options)
    except OSError as error:
        return equal(errno.errorcode[error.errno], errno.errorcode[code])
    raise AssertionError(f"{action.__name__}{args} did not fail")


def create(name, data=b"", mode=0o644):
    fd = os.open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)
    os.write(fd, data)
    return fd


def content(name):
    with open(name, "rb") as file:
        return file.read()


def c_call(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def rename2(old, new, flags):
    c_call(libc.renameat2(-100, old, -100, new, flags))


def fallocate(fd, mode, offset, length):
    c_call(libc.fallocate(fd, mode, ctypes.c_long(offset), ctypes.c_long(length)))


def fork(action):
    """Starts a child, and gives the function that waits for it and checks that it passed."""
    pid = os.fork()
    if pid == 0:
        try:
            signal.alarm(60)
            action()
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    return lambda: equal(os.waitpid(pid, 0)[1], 0)


def outcome(action, *args, **options):
    """What a call gives, or the name of its errno."""
    try:
        return action(*args, **options)
    except OSError as error:
        return errno.errorcode[error.errno]


def as_user(uid, groups, action):
    """Runs `action` with another's rights, and no capability. Only root can."""
    os.setgroups(groups)
    os.setegid(uid)
    os.seteuid(uid)
    try:
        return outcome(action)
    finally:
        os.seteuid(0)
        os.setegid(0)


libc.mmap.restype = ctypes.c_ssize_t
libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]


def bare_map(fd, length=PAGE):
    """Python's own mmap would keep a duplicate of the descriptor."""
    return c_call(libc.mmap(None, length, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, fd, 0))


def sized(name, size=PAGE):
    fd = create(name)
    os.ftruncate(fd, size)
    return fd
