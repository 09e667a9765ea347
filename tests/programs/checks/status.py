"""What stat and its relatives say."""
import ctypes
import fcntl
import mmap
import os
import struct
import time

from support import PAGE, bare_map, c_call, check, content, create, equal, libc, outcome, sized

MIB = 1 << 20
STATX_BLOCKS, STATX_BTIME = 0x400, 0x800
LONG_AGO = (1000, 1000)


def statx(name, mask):
    """Gives the mask of what was filled in, and the blocks. A kernel may answer a narrow question from its cache."""
    result = ctypes.create_string_buffer(256)
    c_call(libc.statx(-100, name, 0, mask, result))
    return struct.unpack_from("I", result)[0], struct.unpack_from("Q", result, 48)[0]


def moves_access_time(name, action):
    os.utime(name, LONG_AGO, follow_symlinks=False)
    action()
    return os.lstat(name).st_atime > time.time() - 60


@check
def stores_never_look_like_a_hole():
    for name, keeps_open in ((b"a", True), (b"b", False)):
        fd = sized(name, MIB)
        address = bare_map(fd, MIB)
        if not keeps_open:
            os.close(fd)
        os.stat(name)
        ctypes.memset(address, 1, MIB)
        equal((statx(name, STATX_BLOCKS)[1], os.stat(name).st_blocks), (MIB // 512,) * 2)


@check
def blocks_count_only_what_was_touched():
    fd = sized("a", 8 * MIB)
    mapping = mmap.mmap(fd, 0)
    mapping[0] = mapping[4 * MIB] = 1
    return os.fstat(fd).st_blocks


@check
def a_sparse_mapping_takes_only_the_pages_stored_to():
    address = bare_map(sized("a", 64 * MIB), 64 * MIB)
    for at in range(0, 64 * MIB, 2 * MIB):
        ctypes.memset(address + at, 1, 1)
    return content("/proc/self/smaps").split(b"%x-" % address)[1].split(b"Rss:")[1].split()[0].decode()


@check
def an_object_may_be_larger_than_the_mount():
    return outcome(os.ftruncate, create("a"), 1 << 50)


@check
def a_store_moves_the_modification_time_at_once():
    mapping = mmap.mmap(sized("a"), 0)
    os.utime("a", LONG_AGO)
    os.stat("a")
    mapping[0] = 1
    return os.stat("a").st_mtime > LONG_AGO[1]


@check
def reads_move_the_access_time():
    os.close(create("a", b"x"))
    os.symlink("a", "s")
    os.mkdir("d")
    read = lambda flags: lambda: os.close((fd := os.open("a", flags), os.read(fd, 1))[0])
    return [
        moves_access_time("a", read(os.O_RDONLY)),
        moves_access_time("a", read(os.O_RDWR)),
        moves_access_time("s", lambda: os.readlink("s")),
        moves_access_time("d", lambda: os.listdir("d")),
        moves_access_time("a", lambda: os.stat("a")),
    ]


@check
def a_second_read_leaves_the_access_time():
    fd = create("a", b"x")
    os.utime("a", LONG_AGO)
    time.sleep(0.02)
    os.pread(fd, 1, 0)
    first = os.stat("a").st_atime_ns
    time.sleep(0.02)
    os.pread(fd, 1, 0)
    equal(os.stat("a").st_atime_ns, first)


@check
def o_noatime_leaves_the_access_time():
    os.close(create("a", b"x"))
    return moves_access_time("a", lambda: os.read(os.open("a", os.O_RDWR | os.O_NOATIME), 1))


@check
def every_read_and_mapping_moves_the_access_time():
    fd = create("a", bytes(PAGE))
    os.pread(fd, 1, 0)
    return [moves_access_time("a", lambda: os.pread(fd, 1, 0)), moves_access_time("a", lambda: bare_map(fd))]


@check
def opening_leaves_the_change_time():
    os.close(create("a", b"x"))
    time.sleep(0.05)
    before = os.stat("a").st_ctime_ns
    os.open("a", os.O_RDWR)
    return os.stat("a").st_ctime_ns == before


@check
def madv_remove_zeroes():
    mapping = mmap.mmap(create("a", b"x" * 2 * PAGE), 0)
    mapping.madvise(mmap.MADV_REMOVE, 0, PAGE)
    equal(content("a"), bytes(PAGE) + b"x" * PAGE)


@check
def sendfile_reads_a_mapped_object():
    fd = sized("a")
    mapping = mmap.mmap(fd, 0)
    mapping[:3] = b"new"
    reader, writer = os.pipe()
    return os.read(reader, os.sendfile(writer, fd, 0, 3)).decode()


@check
def statfs_names_tmpfs():
    result = ctypes.create_string_buffer(256)
    c_call(libc.statfs(b".", result))
    return hex(struct.unpack_from("L", result)[0])


@check
def a_file_has_a_birth_time_and_inode_flags():
    FS_IOC_GETFLAGS = 0x80086601
    fd = create("a")
    return [statx(b"a", STATX_BTIME)[0] & STATX_BTIME, outcome(lambda: fcntl.ioctl(fd, FS_IOC_GETFLAGS, bytes(8)).hex())]


@check
def an_empty_mount_shows_as_unused():
    usage = os.statvfs(".")
    return usage.f_bfree > 0.9 * usage.f_blocks
