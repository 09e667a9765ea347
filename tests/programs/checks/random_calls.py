"""A seeded sequence of calls. Its answer is every result, to be compared with another filesystem's."""
import mmap
import os
import random
import subprocess
import zlib

from attributes import ACCESS, DEFAULT, GROUP, USER, acl
from support import PAGE, as_user, check, fallocate, outcome, rename2

CALLS = int(os.environ.get("RANDOM_CALLS", 2500))
NAMES = ["a", "b", "c", "d", "d/a", "d/b", "d/d", "d/d/a", "c/a"]
MODES = [0o777, 0o755, 0o700, 0o666, 0o644, 0o600, 0o444, 0, 0o1777, 0o2777, 0o2666, 0o4755]


def describe(status):
    # A directory's size is its own business.
    size = 0 if status.st_mode >> 12 == 4 else status.st_size
    return f"{status.st_mode:o} {status.st_nlink} {status.st_uid} {status.st_gid} {size}"


def trace(seed):
    dice = random.Random(seed)
    is_root = os.getuid() == 0
    ids = [0, 1, 2] if is_root else [os.getuid()]
    fds = [os.open("a", os.O_RDWR | os.O_CREAT, 0o666)]
    name, fd, pick = lambda: dice.choice(NAMES), lambda: dice.choice(fds), dice.choice
    size = lambda: pick([0, 1, 100, PAGE, PAGE + 1, 3 * PAGE, 70000])

    def open_one():
        flags = pick([os.O_RDONLY, os.O_RDWR, os.O_RDWR, os.O_WRONLY]) | os.O_NONBLOCK
        fds.append(os.open(name(), flags | pick([0, os.O_CREAT, os.O_CREAT | os.O_EXCL, os.O_TRUNC, os.O_APPEND]), pick(MODES)))
        if len(fds) > 6:
            os.close(fds.pop(dice.randrange(6)))

    def store():
        target, value = fd(), dice.randrange(256)
        with mmap.mmap(target, 0) as mapping:
            mapping[len(mapping) // 2] = value
            return zlib.crc32(mapping)

    calls = {
        "open": open_one,
        "open again": open_one,
        "write": lambda: os.pwrite(fd(), dice.randbytes(size()), size()),
        "read": lambda: zlib.crc32(os.pread(fd(), size(), size())),
        "store": store,
        "ftruncate": lambda: os.ftruncate(fd(), size()),
        "truncate": lambda: os.truncate(name(), size()),
        "fallocate": lambda: fallocate(fd(), pick([0, 1, 3]), size(), size()),
        "mkdir": lambda: os.mkdir(name(), pick(MODES)),
        "rmdir": lambda: os.rmdir(name()),
        "unlink": lambda: os.unlink(name()),
        "rename": lambda: rename2(name().encode(), name().encode(), pick([0, 0, 1, 2])),
        "link": lambda: os.link(name(), name(), follow_symlinks=False),
        "symlink": lambda: os.symlink(pick("abcd"), name()),
        "chmod": lambda: os.chmod(name(), pick(MODES)),
        "chown": lambda: os.chown(name(), pick([-1, *ids]), pick([-1, *ids])),
        "umask": lambda: os.umask(pick([0, 0o022, 0o077])),
        "setxattr": lambda: os.setxattr(name(), "user." + pick("xy"), dice.randbytes(pick([0, 9])), pick([0, 1, 2])),
        "removexattr": lambda: os.removexattr(name(), pick(["user.x", ACCESS, DEFAULT])),
        "setfacl": lambda: os.setxattr(name(), pick([ACCESS, DEFAULT]), acl((pick([USER, GROUP]), pick(ids), 7), owner=7, mask=7)),
        "xattrs": lambda path=None: [(key, os.getxattr(path, key).hex()) for path in [name()] for key in sorted(os.listxattr(path))],
        "access": lambda: os.access(name(), pick([os.R_OK, os.W_OK, os.X_OK]), effective_ids=True),
        "list": lambda: sorted(os.listdir(pick([".", name()]))),
        "lstat": lambda: describe(os.lstat(name())),
        "fstat": lambda: describe(os.fstat(fd())),
    }
    os.chmod(".", 0o777)
    for _ in range(CALLS):
        kind, uid = pick(list(calls)), pick(ids + ids[:1])
        try:
            yield f"{kind} by {uid}: {as_user(uid, [2], calls[kind]) if is_root else outcome(calls[kind])}"
        except ValueError:
            yield f"{kind} of an empty file"


@check
def random_calls_give_the_same_results():
    results = list(trace(int(os.environ.get("RANDOM_SEED", 1))))
    subprocess.run(["chmod", "-R", "u+rwx", "."], check=True)
    return results
