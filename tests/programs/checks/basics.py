"""Names, bytes and mappings."""
import ctypes
import errno
import fcntl
import mmap
import os
import platform
import socket
import stat
import time

from support import GIB, PAGE, c_call, check, content, create, equal, fails, fallocate, fork, libc, rename2


@check
def create_is_exclusive_and_truncates():
    os.close(create("a", b"hello", 0o640))
    fails(errno.EEXIST, create, "a")
    equal(stat.S_IMODE(os.stat("a").st_mode), 0o640)
    equal(os.fstat(os.open("a", os.O_RDWR | os.O_TRUNC)).st_size, 0)
    fails(errno.ENOENT, os.open, "missing", os.O_RDONLY)
    fails(errno.ENAMETOOLONG, create, "n" * 256)
    create("n" * 255)


@check
def reads_see_writes_appends_and_holes():
    data = os.urandom(3 * (1 << 20) + 5)
    fd = create("a", data)
    equal(content("a"), data)
    os.pwrite(fd, b"end", len(data) + 10000)
    equal(os.pread(fd, 20000, len(data)), bytes(10000) + b"end")
    os.write(os.open("a", os.O_WRONLY | os.O_APPEND), b"!")
    equal(content("a")[-4:], b"end!")
    os.fsync(fd)


@check
def truncate_cuts_and_zeroes():
    fd = create("a", b"x" * 10000)
    os.ftruncate(fd, 10)
    os.truncate("a", 5000)
    equal(content("a"), b"x" * 10 + bytes(4990))


@check
def fallocate_grows_keeps_size_and_punches():
    fd = create("a", b"x" * 2 * PAGE)
    fallocate(fd, 0, 0, 4 * PAGE)
    fallocate(fd, 1, 0, 8 * PAGE)
    equal(os.fstat(fd).st_size, 4 * PAGE)
    fallocate(fd, 3, 0, PAGE)
    equal(content("a"), bytes(PAGE) + b"x" * PAGE + bytes(2 * PAGE))
    fallocate(fd, 3, PAGE + 1, (1 << 63) - 2 * PAGE)
    equal(content("a"), bytes(PAGE) + b"x" + bytes(3 * PAGE - 1))


@check
def a_file_without_permissions_works_through_its_descriptor():
    fd = create("a", b"abc", 0)
    os.ftruncate(fd, PAGE)
    equal(mmap.mmap(fd, PAGE)[:3], b"abc")


@check
def an_unlinked_file_lives_while_open_or_mapped():
    fd = create("a", b"old".ljust(PAGE))
    mapping = mmap.mmap(fd, PAGE)
    os.unlink("a")
    equal((os.listdir("."), os.fstat(fd).st_nlink), ([], 0))
    create("a", b"new")
    os.ftruncate(fd, 2 * PAGE)
    os.pwrite(fd, b"O", 0)
    os.close(fd)
    equal((mapping[:3], content("a")), (b"Old", b"new"))


@check
def rename_moves_and_replaces():
    create("a", b"A")
    replaced = create("b", b"B")
    os.rename("a", "b")
    equal((os.listdir("."), content("b"), os.pread(replaced, 1, 0)), (["b"], b"A", b"B"))
    os.makedirs("d/e")
    os.rename("b", "d/e/b")
    os.rename("d", "f")
    equal(content("f/e/b"), b"A")
    os.mkdir("g")
    fails(errno.ENOTEMPTY, os.rename, "g", "f")


@check
def rename_flags_refuse_and_exchange():
    create("a", b"A")
    create("b", b"B")
    os.mkdir("d")
    fails(errno.EEXIST, rename2, b"a", b"b", 1)
    rename2(b"a", b"b", 2)
    rename2(b"b", b"d", 2)
    rename2(b"a", b"c", 1)
    equal((content("c"), content("d"), os.path.isdir("b")), (b"B", b"A", True))


@check
def hard_links_are_one_file():
    os.close(create("a", b"one"))
    os.link("a", "b")
    equal((os.stat("a").st_nlink, os.stat("a").st_ino), (2, os.stat("b").st_ino))
    os.unlink("a")
    equal((os.stat("b").st_nlink, content("b")), (1, b"one"))


@check
def hard_links_share_mapped_pages():
    first = mmap.mmap(create("a", bytes(PAGE)), PAGE)
    os.link("a", "b")
    os.unlink("a")
    second = mmap.mmap(os.open("b", os.O_RDWR), PAGE)
    equal(second[0], 0)
    first[0] = 7
    equal(second[0], 7)


@check
def an_unnamed_file_can_be_linked():
    fd = os.open(".", os.O_TMPFILE | os.O_RDWR, 0o600)
    os.write(fd, b"late")
    equal(os.listdir("."), [])
    c_call(libc.linkat(-100, f"/proc/self/fd/{fd}".encode(), -100, b"a", 0x400))
    equal((content("a"), os.stat("a").st_nlink), (b"late", 1))


@check
def symlinks_lead_and_dangle():
    create("a", b"A")
    os.symlink("a", "s")
    os.symlink("x" * 1000, "dangling")
    equal((content("s"), os.readlink("dangling"), os.lstat("s").st_size), (b"A", "x" * 1000, 1))
    fails(errno.ELOOP, os.open, "s", os.O_RDONLY | os.O_NOFOLLOW)


@check
def directories_nest_and_go_when_empty():
    os.makedirs("a/b/c")
    os.close(create("a/b/c/f"))
    equal(os.stat("a").st_nlink, 3)
    fails(errno.ENOTEMPTY, os.rmdir, "a/b/c")
    fails(errno.EISDIR, os.unlink, "a")
    fails(errno.ENOTDIR, os.rmdir, "a/b/c/f")
    os.unlink("a/b/c/f")
    os.removedirs("a/b/c")
    equal(os.listdir("."), [])


@check
def fifos_and_sockets_carry_data():
    os.mkfifo("pipe")
    fd = os.open("pipe", os.O_RDWR)
    os.write(fd, b"p")
    server, client = socket.socket(socket.AF_UNIX), socket.socket(socket.AF_UNIX)
    server.bind("socket")
    server.listen()
    client.connect("socket")
    client.send(b"s")
    equal((os.read(fd, 1), server.accept()[0].recv(1)), (b"p", b"s"))
    assert stat.S_ISFIFO(os.stat("pipe").st_mode) and stat.S_ISSOCK(os.stat("socket").st_mode)


@check
def mode_and_owner_can_be_set():
    create("a")
    owner = (12, 34) if os.getuid() == 0 else (os.getuid(), os.getgid())
    os.chown("a", *owner)
    os.chmod("a", 0o4751)
    status = os.stat("a")
    equal((status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)), (*owner, 0o4751))


@check
def times_can_be_set_and_follow_writes():
    fd = create("a")
    os.utime("a", (1000, 1000))
    equal((os.stat("a").st_atime, os.stat("a").st_mtime), (1000, 1000))
    os.write(fd, b"x")
    assert abs(os.stat("a").st_mtime - time.time()) < 60


@check
def times_are_separate_and_keep_nanoseconds():
    create("a")
    os.utime("a", ns=(1_000_000_001, 2_000_000_002))
    equal((os.stat("a").st_atime_ns, os.stat("a").st_mtime_ns), (1_000_000_001, 2_000_000_002))


@check
def the_sticky_bit_protects_files_from_other_users():
    os.chmod(".", 0o1777)
    equal(stat.S_IMODE(os.stat(".").st_mode), 0o1777)
    create("mine", mode=0o666)

    def as_other():
        os.setgid(1)
        os.setuid(1)
        fails(errno.EPERM, os.unlink, "mine")
        fails(errno.EPERM, os.rename, "mine", "theirs")
        equal(os.fstat(create("theirs")).st_uid, 1)
        os.unlink("theirs")

    if os.getuid() == 0:
        fork(as_other)()


@check
def statfs_counts_what_is_written():
    before = os.statvfs(".")
    create("a", b"x" * (8 << 20))
    after = os.statvfs(".")
    equal((after.f_namemax, after.f_bsize), (255, PAGE))
    assert 0 < after.f_bfree <= after.f_blocks - (8 << 20) // PAGE and after.f_blocks == before.f_blocks


@check
def locks_exclude_other_processes():
    fd = create("a", b"x" * 100)
    fcntl.flock(fd, fcntl.LOCK_EX)
    fcntl.lockf(fd, fcntl.LOCK_EX, 10, 0)

    def contend():
        other = os.open("a", os.O_RDWR)
        fails(errno.EAGAIN, fcntl.flock, other, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fails(errno.EAGAIN, fcntl.lockf, other, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, 5)
        fcntl.lockf(other, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, 10)

    fork(contend)()
    fcntl.flock(fd, fcntl.LOCK_UN)
    fork(lambda: fcntl.flock(os.open("a", os.O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB))()


@check
def mappings_reads_and_writes_are_coherent():
    for size in (PAGE, 2 << 20):
        name = f"a{size}"
        fd = create(name, bytes(size))
        mapping = mmap.mmap(fd, size)

        def peer():
            mmap.mmap(os.open(name, os.O_RDWR), size)[size - 4:] = b"peer"

        fork(peer)()
        mapping[:3] = b"map"
        os.pwrite(fd, b"write", 100)
        private = mmap.mmap(fd, size, mmap.MAP_PRIVATE)
        private[0] = 0
        equal((mapping[-4:], mapping[100:105], os.pread(fd, 3, 0), private[1:3]), (b"peer", b"write", b"map", b"ap"))
        equal(content(name), mapping[:])
        mapping.close()
        private.close()
        equal(content(name)[:3], b"map")


@check
def a_futex_in_a_mapping_wakes_another_process():
    def futex(mapping, operation, value):
        number = {"x86_64": 202, "aarch64": 98}[platform.machine()]
        return c_call(libc.syscall(number, ctypes.byref(ctypes.c_int.from_buffer(mapping)), operation, value, None))

    mapping = mmap.mmap(create("a", bytes(PAGE)), PAGE)
    join = fork(lambda: futex(mmap.mmap(os.open("a", os.O_RDWR), PAGE), 0, 0))
    while futex(mapping, 1, 1) == 0:
        time.sleep(0.01)
    join()


@check
def names_need_not_be_utf8():
    names = [b"\xff\xfe", b"\xfe\xff", b"caf\xe9", "café 日本 😀".encode(), b"\xed\xb2\x80", b"\x80", b"new\nline", b"\xef\xbb\xbfa"]
    for name in names:
        create(name, name)
    equal(sorted(os.listdir(b".")), sorted(names))
    equal([content(name) for name in names], names)


@check
def sizes_pass_4_gib():
    fd = create("a")
    os.ftruncate(fd, 4 * GIB + 2 * PAGE)
    mapping = mmap.mmap(fd, PAGE, offset=4 * GIB + PAGE)
    mapping[:3] = b"far"
    os.pwrite(fd, b"near", 4 * GIB)
    equal((os.stat("a").st_size, os.pread(fd, 3, 4 * GIB + PAGE), os.pread(fd, 4, 0)), (4 * GIB + 2 * PAGE, b"far", bytes(4)))


@check
def a_big_listing_is_stable_under_change():
    lasting = {f"keep{i}" for i in range(1500)}
    for name in [*lasting, *(f"gone{i}" for i in range(1500))]:
        os.close(create(name))
    seen = []
    for count, entry in enumerate(os.scandir(".")):
        seen.append(entry.name)
        if count < 1500:
            os.unlink(f"gone{count}")
            os.close(create(f"new{count}"))
    equal(len(seen), len(set(seen)))
    equal(lasting - set(seen), set())
    equal(len(os.listdir(".")), 3000)


@check
def work_goes_on_below_a_closed_directory():
    os.makedirs("closed/inner")
    outer = os.open("closed", os.O_RDONLY)
    os.chdir("closed/inner")
    os.chmod(outer, 0)
    os.close(create("a", b"A"))
    equal((content("a"), os.listdir("."), stat.S_IMODE(os.stat(outer).st_mode)), (b"A", ["a"], 0))
    os.chmod(outer, 0o700)
