"""What other parts of the kernel make of the files."""
import ctypes
import fcntl
import glob
import os
import resource
import select
import shutil
import stat
import struct
import subprocess

from support import PAGE, bare_map, c_call, check, content, create, equal, libc, outcome, rename2, sized

RENAME_WHITEOUT, IN_CLOSE_WRITE = 4, 8
IO_URING_SETUP, IO_URING_REGISTER = 425, 427
USERFAULTFD = {"x86_64": 323, "aarch64": 282}[os.uname().machine]
UFFD_USER_MODE_ONLY, UFFDIO_API, UFFDIO_REGISTER = 1, 0xC018AA3F, 0xC020AA00


@check
def a_rename_can_leave_a_whiteout():
    create("a", b"moved"), create("b", b"replaced")
    rename2(b"a", b"b", RENAME_WHITEOUT)
    left = os.lstat("a")
    equal((stat.S_ISCHR(left.st_mode), left.st_rdev, left.st_uid, content("b")), (True, 0, os.getuid(), b"moved"))


@check
def overlayfs_takes_an_upper_directory():
    for name in ("lower", "upper", "work", "merged"):
        os.mkdir(name)
    script = """mount -t tmpfs none lower; echo x >lower/a
        mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work,userxattr none merged
        mv merged/a merged/b; ls merged upper"""
    become = ["--user", "--map-root-user"] if os.getuid() else []
    done = subprocess.run(["unshare", *become, "--mount", "sh", "-ec", script], capture_output=True, text=True)
    subprocess.run(["chmod", "-R", "u+rwx", "work"])
    return done.stdout.split() or "refused"


def core_dump(prepare):
    """The core file of a child that has called `prepare`."""
    if content("/proc/sys/kernel/core_pattern").strip() != b"core":
        return None
    pid = os.fork()
    if pid == 0:
        resource.setrlimit(resource.RLIMIT_CORE, (resource.getrlimit(resource.RLIMIT_CORE)[1],) * 2)
        with open("/proc/self/coredump_filter", "w") as shared_anonymous_only:
            shared_anonymous_only.write("2")
        prepare()
        os.abort()
    return content(glob.glob("core*")[0]) if os.WCOREDUMP(os.waitpid(pid, 0)[1]) else None


NO_CORE = "cannot run: this machine writes no core file into a process's directory"


@check
def a_core_dump_has_unlinked_objects():
    dump = core_dump(lambda: (ctypes.memset(bare_map(sized("a")), 0x5A, PAGE), os.unlink("a")))
    return b"\x5a" * PAGE in dump if dump else NO_CORE


@check
def a_core_dump_names_objects_by_their_paths():
    dump = core_dump(lambda: bare_map(sized("mapped")))
    return os.path.abspath("mapped").encode() in dump if dump else NO_CORE


@check
def in_close_write_waits_for_the_mapping():
    fd, events = sized("a"), c_call(libc.inotify_init1(os.O_NONBLOCK))
    c_call(libc.inotify_add_watch(events, b"a", IN_CLOSE_WRITE))
    bare_map(fd)
    os.close(fd)
    return outcome(os.read, events, 4096) == "EAGAIN"


@check
def a_program_that_is_mapped_writable_is_busy():
    shutil.copy("/bin/true", "a")
    fd = os.open("a", os.O_RDWR)
    bare_map(fd)
    os.close(fd)
    return outcome(subprocess.call, "./a")


@check
def userfaultfd_takes_a_mapping():
    faults = c_call(libc.syscall(USERFAULTFD, UFFD_USER_MODE_ONLY))
    fcntl.ioctl(faults, UFFDIO_API, struct.pack("3Q", 0xAA, 0, 0))
    return outcome(lambda: bool(fcntl.ioctl(faults, UFFDIO_REGISTER, struct.pack("4Q", bare_map(sized("a")), PAGE, 1, 0))))


@check
def io_uring_takes_a_mapping_as_a_fixed_buffer():
    ring = outcome(lambda: c_call(libc.syscall(IO_URING_SETUP, 1, ctypes.create_string_buffer(120))))
    if isinstance(ring, str):
        return "cannot run: there is no io_uring"
    return outcome(lambda: c_call(libc.syscall(IO_URING_REGISTER, ring, 0, struct.pack("2Q", bare_map(sized("a")), PAGE), 1)))


@check
def epoll_refuses_a_file():
    return outcome(select.epoll().register, create("a"))


@check
def a_file_has_seals():
    return outcome(fcntl.fcntl, create("a"), fcntl.F_GET_SEALS)


@check
def a_device_node_can_be_made():
    """Device 0:0 needs no privilege."""
    return outcome(os.mknod, "a", stat.S_IFCHR | 0o600, 0)
