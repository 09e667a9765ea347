"""The seconds that one unit of real work takes on /dev/shm. Usage: programs.py sqlite|msync|pool"""
import mmap
import multiprocessing
import sqlite3
import sys
import time
from multiprocessing.shared_memory import SharedMemory


def each(count, work):
    for _ in range(2):
        start = time.perf_counter()
        for _ in range(count):
            work()
    return (time.perf_counter() - start) / count


def sqlite():
    database = sqlite3.connect("/dev/shm/sqlite", isolation_level=None)
    database.executescript("pragma journal_mode=wal; drop table if exists t; create table t(x)")
    return each(1000, lambda: database.execute("insert into t values (randomblob(100))"))


def msync():
    with open("/dev/shm/synced", "w+b") as file:
        file.truncate(mmap.PAGESIZE)
        page = mmap.mmap(file.fileno(), 0)

    def store():
        page[0] ^= 1
        page.flush()

    return each(1000, store)


def total(name):
    block = SharedMemory(name)
    try:
        return sum(block.buf[::64])
    finally:
        block.close()


def pool():
    def job():
        blocks = [SharedMemory(create=True, size=1 << 20) for _ in range(8)]
        for block in blocks:
            block.buf[:] = b"\1" * block.size
        with multiprocessing.Pool(2) as workers:
            assert workers.map(total, [block.name for block in blocks]) == [1 << 14] * 8
        for block in blocks:
            block.close()
            block.unlink()

    return each(5, job)


print({"sqlite": sqlite, "msync": msync, "pool": pool}[sys.argv[1]]())
