"""mmapfs's Queue in Python, for a queue that exists already. docs/queue-format.md describes what this does.

    echo hello | python3 queue_peer.py send /jobs
    python3 queue_peer.py end /jobs
    python3 queue_peer.py receive /jobs
"""
import contextlib, ctypes, errno, mmap, os, platform, struct, sys, time

if platform.libc_ver()[0] != "glibc":
    raise ImportError("a queue's locks have the layout of glibc's pthread_mutex_t")

libc = ctypes.CDLL(None)
SYS_FUTEX = {"x86_64": 202, "aarch64": 98}[platform.machine()]
FUTEX_WAIT, FUTEX_WAKE, FUTEX_WAKE_OP = 0, 1, 5
SET, ADD, OR, AND_NOT = range(4)
EVERYONE = 2**31 - 1
SENDERS, RECEIVERS = 128, 256
IN_HAND, PROGRESS, HAS_ENDED, POSITIONS = 56, 64, 68, 72
WORD = 2**32 - 1


def failure(number):
    return OSError(number, os.strerror(number))


def room_for(length):
    return 8 + (length + 7) // 8 * 8


class Queue:
    def __init__(self, name):
        with open("/dev/shm/" + name.lstrip("/"), "r+b") as file:
            self.memory = mmap.mmap(file.fileno(), 0)
        magic, version, self.capacity, self.ring, self.ring_size = struct.unpack_from("<8s4I", self.memory)
        if magic != b"mmapfs-Q" or version != 1 or len(self.memory) < self.ring + self.ring_size:
            raise OSError(errno.EINVAL, f"{name} is not a queue of version 1")
        self.words = memoryview(self.memory)[: self.ring].cast("I")
        self.address = ctypes.addressof(ctypes.c_char.from_buffer(self.memory))

    def send(self, message):
        """Blocks while there is no room. Raises BrokenPipeError once the stream has ended."""
        message = bytes(message)
        if len(message) > self.capacity:
            raise failure(errno.EMSGSIZE)
        while True:
            with self._locked(SENDERS):
                if self._has_ended():
                    raise failure(errno.EPIPE)
                self.words[(SENDERS + IN_HAND) // 4] = 0
                (count, position), (received, oldest) = self._look(SENDERS), self._look(RECEIVERS)
                if (position - oldest) % self.ring_size + room_for(len(message)) <= room_for(self.capacity):
                    self._write(position, struct.pack("<II", len(message), ~(len(message) ^ count) & WORD) + message)
                    return self._advance(SENDERS, count, position, len(message))
            self._wait(RECEIVERS, received)

    def receive(self):
        """Blocks while there is no message. Raises BrokenPipeError once the stream has ended and nothing is left."""
        while True:
            with self._locked(RECEIVERS):
                has_ended = self._has_ended()
                count, position = self._look(RECEIVERS)
                if self._look(SENDERS)[0] != count:
                    self._futex(SENDERS + PROGRESS, FUTEX_WAKE, 0)  # A memory barrier, which Python lacks.
                    length, check = struct.unpack("<II", self._read(position, 8))
                    if length > self.capacity or check != ~(length ^ count) & WORD:
                        raise OSError(errno.EINVAL, "the queue is damaged")
                    was_read = self.words[(RECEIVERS + IN_HAND) // 4] == count | 1
                    message = self._read(position + 8, length)
                    self._advance(RECEIVERS, count, position, length)
                    self.words[(RECEIVERS + IN_HAND) // 4] = 0
                    if was_read:
                        continue
                    return message
            if has_ended:
                raise failure(errno.EPIPE)
            self._wait(SENDERS, count)

    def end(self):
        with self._locked(SENDERS):
            self._change(SENDERS + HAS_ENDED, SET, waking=SENDERS + PROGRESS)
            self._change(SENDERS + PROGRESS, AND_NOT, waking=SENDERS + PROGRESS)
            self._futex(RECEIVERS + PROGRESS, FUTEX_WAKE, EVERYONE)

    def __iter__(self):
        with contextlib.suppress(BrokenPipeError):
            while True:
                yield self.receive()

    @contextlib.contextmanager
    def _locked(self, end):
        lock = ctypes.c_void_p(self.address + end)
        error = libc.pthread_mutex_trylock(lock)
        # The time limit is for a wake-up that went to a waiter who was then killed.
        while error in (errno.EBUSY, errno.ETIMEDOUT):
            error = libc.pthread_mutex_timedlock(lock, struct.pack("qq", int(time.time()) + 2, 0))
        if error == errno.EOWNERDEAD:
            error = libc.pthread_mutex_consistent(lock)
        if error:
            raise failure(error)
        try:
            yield
        finally:
            libc.pthread_mutex_unlock(lock)

    def _has_ended(self):
        return self.words[(SENDERS + HAS_ENDED) // 4] == 1

    def _look(self, end):
        """An end's count, and the position that goes with it."""
        while True:
            count = self.words[(end + PROGRESS) // 4] & ~1
            position = self.words[(end + POSITIONS) // 4 + count // 2 % 2]
            if count == self.words[(end + PROGRESS) // 4] & ~1:
                return count, position

    def _read(self, position, length):
        position %= self.ring_size
        first = min(length, self.ring_size - position)
        start = self.ring + position
        return self.memory[start : start + first] + self.memory[self.ring : self.ring + length - first]

    def _write(self, position, data):
        first = min(len(data), self.ring_size - position)
        self.memory[self.ring + position : self.ring + position + first] = data[:first]
        self.memory[self.ring : self.ring + len(data) - first] = data[first:]

    def _futex(self, offset, operation, value, other=0, change=0):
        libc.syscall(*map(ctypes.c_long, (SYS_FUTEX, self.address + offset, operation, value, 0, other, change)))

    def _change(self, offset, operation, waking):
        """Python has no atomic operations, so the kernel combines the word with 1, and wakes the waiters of another."""
        self._futex(waking, FUTEX_WAKE_OP, EVERYONE, self.address + offset, operation << 28 | 1 << 12)

    def _set_waiting_bit(self, end):
        self._change(end + PROGRESS, OR, waking=end + IN_HAND)  # Nobody waits on that word.

    def _advance(self, end, count, position, length):
        self.words[(end + POSITIONS) // 4 + (count // 2 + 1) % 2] = (position + room_for(length)) % self.ring_size
        self._set_waiting_bit(end)
        self._change(end + PROGRESS, ADD, waking=end + PROGRESS)

    def _wait(self, end, count):
        self._set_waiting_bit(end)
        if not self._has_ended():
            self._futex(end + PROGRESS, FUTEX_WAIT, count | 1)


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in ("send", "receive", "end"):
        sys.exit("usage: queue_peer.py send|receive|end NAME")
    try:
        queue = Queue(sys.argv[2])
        if sys.argv[1] == "send":
            for line in sys.stdin.buffer:
                queue.send(line.rstrip(b"\n"))
        elif sys.argv[1] == "end":
            queue.end()
        else:
            for message in queue:
                sys.stdout.buffer.write(message + b"\n")
    except OSError as error:
        sys.exit(f"queue_peer.py: {error}")
