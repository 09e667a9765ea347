"""How long a lock lasts."""
import ctypes
import fcntl
import os
import signal
import struct
import subprocess
import time

from support import PAGE, bare_map, c_call, check, content, equal, fork, libc, outcome, sized


def is_locked():
    return subprocess.call(["flock", "--nonblock", "a", "true"]) != 0


def lock_map_and_close(locks_first=True):
    fd = os.open("a", os.O_RDWR)
    if locks_first:
        fcntl.flock(fd, fcntl.LOCK_EX)
    address = bare_map(fd)
    if not locks_first:
        fcntl.flock(fd, fcntl.LOCK_EX)
    os.close(fd)
    return address


def map_and_close():
    fd = os.open("a", os.O_RDWR)
    address = bare_map(fd)
    os.close(fd)
    return address


def lasting(action):
    """Starts a child that does `action` and stays. Gives the function that kills it."""
    reader, writer = os.pipe()
    pid = os.fork()
    if pid == 0:
        signal.alarm(60)
        action()
        os.write(writer, b".")
        signal.pause()
    os.close(writer)
    equal(os.read(reader, 1), b".")
    return lambda: (os.kill(pid, signal.SIGKILL), os.waitpid(pid, 0))


@check
def a_flock_lasts_as_long_as_its_mapping():
    for locks_first in (True, False):
        os.close(sized("a", 2 << 20 if locks_first else PAGE))
        address = lock_map_and_close(locks_first)
        equal([is_locked(), is_locked()], [True, True])
        libc.munmap(address, PAGE)
        equal(is_locked(), False)
        os.unlink("a")


@check
def a_flock_is_a_sign_of_life_among_other_mappers():
    os.close(sized("a"))
    end_earlier = lasting(map_and_close)
    end_locker = lasting(lock_map_and_close)
    end_later = lasting(map_and_close)
    end_later()
    equal(is_locked(), True)
    end_locker()
    equal(is_locked(), False)
    end_earlier()


@check
def a_flock_outlasts_the_mapping_of_an_earlier_process():
    os.close(sized("a"))
    end_earlier = lasting(map_and_close)
    end_locker = lasting(lock_map_and_close)
    end_earlier()
    answer = is_locked()
    end_locker()
    return answer


@check
def a_flock_outlasts_another_descriptor_of_the_locker():
    os.close(sized("a"))
    lock_map_and_close()
    os.close(os.open("a", os.O_RDONLY))
    return is_locked()


@check
def a_flock_never_outlasts_its_descriptor_and_its_mappings():
    os.close(sized("a"))
    map_and_close()
    for round in range(60):
        fds = [os.open("a", os.O_RDWR) for _ in range(1 + round % 3)]
        fcntl.flock(fds[round % len(fds)], fcntl.LOCK_EX)
        addresses = [bare_map(fd) for fd in fds if round % 4 == 0]
        for fd in fds:
            os.close(fd)
        for address in addresses:
            libc.munmap(address, PAGE)
        equal(is_locked(), False)


@check
def a_flock_ends_at_close_beside_a_mapping_of_another_descriptor():
    os.close(sized("a"))
    map_and_close()
    for _ in range(200):
        fd = os.open("a", os.O_RDWR)
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        os.close(fd)


@check
def a_flock_follows_its_mapping_into_a_child():
    os.close(sized("a"))
    address = lock_map_and_close()
    end_child = lasting(lambda: None)
    libc.munmap(address, PAGE)
    answer = is_locked()
    end_child()
    equal(is_locked(), False)
    return answer


@check
def a_waiter_gets_a_flock_when_the_mapping_goes():
    os.close(sized("a"))
    end_locker = lasting(lock_map_and_close)
    join = fork(lambda: (fcntl.flock(os.open("a", os.O_RDWR), fcntl.LOCK_EX), open("got", "w")))
    time.sleep(0.2)
    equal(os.path.exists("got"), False)
    end_locker()
    join()


@check
def closing_hands_a_flock_on_among_mappers():
    fd = sized("a")
    counter = ctypes.c_int.from_address(bare_map(fd))
    os.close(fd)

    def count():
        for _ in range(100):
            own = os.open("a", os.O_RDWR)
            fcntl.flock(own, fcntl.LOCK_EX)
            seen = counter.value
            os.sched_yield()
            counter.value = seen + 1
            os.close(own)

    for join in [fork(count) for _ in range(4)]:
        join()
    equal(counter.value, 400)


@check
def flocks_share_convert_and_yield_to_signals():
    first, second = sized("a"), os.open("a", os.O_RDONLY)
    take = lambda fd, how: outcome(fcntl.flock, fd, how | fcntl.LOCK_NB)
    answers = [take(first, fcntl.LOCK_SH), take(second, fcntl.LOCK_SH), take(first, fcntl.LOCK_EX), take(second, fcntl.LOCK_EX)]
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)
    answers.append(outcome(lambda: c_call(libc.flock(first, fcntl.LOCK_SH))))
    signal.setitimer(signal.ITIMER_REAL, 0)
    waiter = os.fork()
    if waiter == 0:
        fcntl.flock(first, fcntl.LOCK_EX)
        os._exit(0)
    time.sleep(0.1)
    os.kill(waiter, signal.SIGKILL)
    return [*answers, os.waitpid(waiter, 0)[1]]


@check
def proc_locks_shows_a_flock():
    fd = sized("a")
    fcntl.flock(fd, fcntl.LOCK_EX)
    return b"FLOCK" in content(f"/proc/self/fdinfo/{fd}")


@check
def an_ofd_lock_lasts_as_long_as_its_mapping():
    lock = lambda fd: outcome(lambda: bool(fcntl.fcntl(fd, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 0, 0, 0))))
    fd = sized("a", 2 << 20)
    lock(fd)
    address = bare_map(fd)
    os.close(fd)
    other = os.open("a", os.O_RDWR)
    while_mapped = lock(other)
    libc.munmap(address, PAGE)
    return [while_mapped, lock(other)]
