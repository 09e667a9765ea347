"""
Makes seeded random calls on files in DIR, and compares every way of reading with a copy in memory.
Usage: coherence.py DIR [read-only-maps] [splice-may-refuse]. Prints {call: how often its bytes were compared} as JSON.
"""
import collections
import ctypes
import errno
import fcntl
import json
import mmap
import os
import random
import sys

libc = ctypes.CDLL(None, use_errno=True)
libc.mmap.restype = ctypes.c_long
long = ctypes.c_long
PAGE = mmap.PAGESIZE
PUNCH_HOLE = 3
SEEDS, STEPS = 30, 150
directory, *choices = sys.argv[1:]
SPLICE_MAY_REFUSE = "splice-may-refuse" in choices
compared = collections.Counter()


class Trial:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.path = f"{directory}/{seed}"
        # The larger size is one that `run` maps directly without passthrough.
        self.most = self.random.choice([8 * PAGE, 800 * PAGE])
        self.bytes = bytearray(self.random.randbytes(self.most // 2))
        with open(self.path, "xb") as file:
            file.write(self.bytes)
        self.files, self.mappings = [], []
        self.may_map = seed % 3 != 0

    def descriptor(self, unless):
        return self.random.choice([fd for fd, access in self.files if access != unless] or [None])

    def expect(self, call, actual, start, length):
        assert actual == self.bytes[start:start + length], f"{call} gave wrong bytes"
        compared[call] += 1

    def open(self):
        if len(self.files) < 3:
            access = self.random.choice([os.O_RDONLY, os.O_RDWR, os.O_RDWR, os.O_WRONLY])
            self.files.append((os.open(self.path, access), access))

    def close(self):
        if self.files:
            os.close(self.files.pop(self.random.randrange(len(self.files)))[0])

    def map(self):
        stores = "read-only-maps" not in choices
        usable = [file for file in self.files if file[1] == os.O_RDONLY or (stores and file[1] == os.O_RDWR)]
        if self.may_map and usable and len(self.mappings) < 3:
            fd, access = self.random.choice(usable)
            prot = mmap.PROT_READ | (mmap.PROT_WRITE if access == os.O_RDWR else 0)
            address = libc.mmap(None, long(len(self.bytes)), prot, mmap.MAP_SHARED, fd, long(0))
            assert address != -1, os.strerror(ctypes.get_errno())
            self.mappings.append((address, len(self.bytes), access == os.O_RDWR))

    def unmap(self):
        if self.mappings:
            address, length, _ = self.mappings.pop()
            libc.munmap(long(address), long(length))

    def touch(self, start, length):
        address, size, writable = self.random.choice(self.mappings or [(0, 0, False)])
        if start + length <= size:
            self.expect("load", ctypes.string_at(address + start, length), start, length)
            if writable:
                self.bytes[start:start + length] = data = self.random.randbytes(length)
                ctypes.memmove(address + start, data, length)

    def change(self, fd, start, length):
        call = self.random.choice(["pwrite", "splice", "copy", "punch", "ftruncate"])
        data = self.random.randbytes(length + self.random.choice([0, 100]))
        if call == "pwrite":
            assert os.pwrite(fd, data, start) == len(data)
        elif call == "splice":
            reader, writer = os.pipe()
            os.write(writer, data)
            assert os.splice(reader, fd, len(data), offset_dst=start) == len(data)
            os.close(reader), os.close(writer)
        elif call == "copy":
            with open(self.path + "-other", "w+b", buffering=0) as other:
                other.write(data)
                assert os.copy_file_range(other.fileno(), fd, 1 << 30, 0, start) == len(data)
        elif call == "punch":
            data = bytes(length) if libc.fallocate(fd, PUNCH_HOLE, long(start), long(length)) == 0 else b""
        else:
            size, data = self.random.randrange(1, self.most), b""
            os.ftruncate(fd, size)
            self.bytes = (self.bytes + bytes(self.most))[:size]
        self.bytes[start:start + len(data)] = data
        assert os.fstat(fd).st_size == len(self.bytes)

    def spliced(self, call, fd, start, length):
        reader, writer = os.pipe()
        flags = fcntl.fcntl(fd, fcntl.F_GETFL)
        try:
            count = os.sendfile(writer, fd, start, length) if call == "sendfile" else os.splice(fd, writer, length, start)
            assert count > 0 and fcntl.fcntl(fd, fcntl.F_GETFL) == flags
            self.expect(call, os.read(reader, count), start, count)
        except OSError as error:
            if error.errno != errno.EINVAL or not SPLICE_MAY_REFUSE:
                raise
        os.close(reader), os.close(writer)

    def read(self, fd, start, length):
        call = self.random.choice(["pread", "private", "copy_file_range", "sendfile", "splice"])
        if call == "pread":
            self.expect(call, os.pread(fd, length, start), start, length)
        elif call == "private" and self.may_map:
            with mmap.mmap(fd, len(self.bytes), mmap.MAP_PRIVATE) as mapping:
                self.expect(call, mapping[start:start + length], start, length)
        elif call == "copy_file_range":
            with open(self.path + "-other", "w+b", buffering=0) as other:
                os.copy_file_range(fd, other.fileno(), length, start, 0)
                self.expect(call, other.read(), start, length)
        # Without the library, what is spliced just before a first mapping stays for a moment (docs/enforcement.md).
        elif call in ("sendfile", "splice") and (self.mappings or not self.may_map or not SPLICE_MAY_REFUSE):
            self.spliced(call, fd, start, length)

    def step(self):
        # Near the start, so that calls meet on the same pages.
        start = self.random.randrange(min(len(self.bytes), 8 * PAGE))
        length = min(self.random.randrange(1, 3 * PAGE), len(self.bytes) - start)
        kind = self.random.choice("open open close map map unmap touch touch change read read read".split())
        if kind == "touch":
            self.touch(start, length)
        elif kind not in ("change", "read"):
            getattr(self, kind)()
        elif (fd := self.descriptor(os.O_RDONLY if kind == "change" else os.O_WRONLY)) is not None:
            getattr(self, kind)(fd, start, length)

    def run(self):
        for _ in range(STEPS):
            self.step()
        while self.files or self.mappings:
            self.close(), self.unmap()
        with open(self.path, "rb") as file:
            self.expect("read", file.read(), 0, len(self.bytes))
        os.unlink(self.path)


for seed in range(SEEDS):
    Trial(seed).run()
print(json.dumps(compared))
