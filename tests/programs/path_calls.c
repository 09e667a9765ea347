/* Makes libc's calls that take or give a path, in /dev/shm, and prints what each gives. */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <ftw.h>
#include <glob.h>
#include <limits.h>
#include <semaphore.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/inotify.h>
#include <sys/ipc.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>
#include <utime.h>

#define D "/dev/shm/d"
#define TRY(call) dprintf(1, "%s: %s\n", #call, (long)(call) == -1 ? strerrorname_np(errno) : "ok")
#define HAS(call) dprintf(1, "%s: %s\n", #call, (call) ? "yes" : "no")
#define SHOW(call) show(#call, call)

static char text[PATH_MAX];
static struct stat status;
/* The compiler cannot see these, so _FORTIFY_SOURCE checks them at run time. */
static volatile int reading = O_RDONLY;
static volatile size_t text_size = sizeof text;

static void show(const char *call, const char *result) {
  dprintf(1, "%s: %s\n", call, result ? result : strerrorname_np(errno));
}

static const char *target(ssize_t length) { return length < 0 ? NULL : memcpy(calloc(1, length + 1), text, length); }

static void files(void) {
  TRY(mkdir(D, 0777));
  TRY(creat(D "/a", 0666));
  TRY(open(D "/a", reading));
  TRY(openat(AT_FDCWD, "//dev/./shm//d/a", reading));
  TRY(openat(open("/dev", O_PATH), "shm/d/a", O_RDWR));
  TRY(stat("/dev/shm/..", &status));
  TRY(open("/dev/shmx", O_RDONLY));
  HAS(freopen(D "/a", "w", fopen(D "/a", "r")));
  TRY(truncate(D "/a", 5));
  HAS(stat(D "/a", &status) == 0 && status.st_size == 5);
  TRY(lstat(D "/a", &status) | fstatat(AT_FDCWD, D "/a", &status, 0) |
      statx(AT_FDCWD, D "/a", 0, 0, &(struct statx){0}));
  TRY(syscall(SYS_statx, AT_FDCWD, D "/a", 0, 0, &(struct statx){0}));
  TRY(statfs(D, &(struct statfs){0}) | statvfs(D, &(struct statvfs){0}) | pathconf(D, _PC_NAME_MAX));
  TRY(ftok(D "/a", 1));
  TRY(access(D "/a", W_OK) | euidaccess(D "/a", W_OK) | faccessat(AT_FDCWD, D "/a", W_OK, AT_EACCESS));
  TRY(chmod(D "/a", 0644) | chown(D "/a", -1, -1) | lchown(D "/a", -1, -1));
  TRY(utime(D "/a", NULL) | utimes(D "/a", NULL) | utimensat(AT_FDCWD, D "/a", NULL, 0));
  TRY(setxattr(D "/a", "user.x", "1", 1, 0) | getxattr(D "/a", "user.x", NULL, 0) | listxattr(D "/a", NULL, 0));
  TRY(link(D "/a", D "/b"));
  TRY(rename(D "/b", D "/c"));
  TRY(renameat2(AT_FDCWD, D "/c", AT_FDCWD, D "/a", RENAME_NOREPLACE));
  TRY(remove(D "/c"));
  TRY(mkfifo(D "/fifo", 0600) | mknod(D "/node", S_IFREG | 0600, 0));
  TRY(unlink(D "/fifo") | unlinkat(AT_FDCWD, D "/node", 0));
  TRY(inotify_add_watch(inotify_init(), D, IN_CREATE));
  char file[] = D "/tXXXXXX", suffixed[] = D "/tXXXXXX.c", directory[] = D "/tXXXXXX";
  HAS(mkstemp(file) >= 0 && unlink(file) == 0 && mkostemps(suffixed, 2, 0) >= 0 && unlink(suffixed) == 0);
  HAS(mkdtemp(directory) == directory && rmdir(directory) == 0);
}

static int visit(const char *path, const struct stat *unused, int type, struct FTW *place) {
  (void)unused;
  return dprintf(1, "nftw: %s %d %s %d\n", path, type, path + place->base, place->level) < 0;
}

static void paths_that_come_back(void) {
  HAS(opendir(D));
  HAS(scandir(D, &(struct dirent **){0}, NULL, NULL) == 3);
  TRY(nftw(D, visit, 4, 0));
  FTS *tree = fts_open((char *[]){D, NULL}, FTS_PHYSICAL | FTS_NOCHDIR, NULL);
  HAS(fts_read(tree)->fts_info == FTS_D && strcmp(fts_read(tree)->fts_name, "a") == 0);
  glob_t found;
  SHOW(glob("/dev/shm/d*/*", 0, NULL, &found) == 0 ? found.gl_pathv[0] : NULL);
  TRY(symlink(D "/a", D "/link"));
  TRY(stat(D "/link", &status));
  SHOW(target(readlink(D "/link", text, text_size)));
  SHOW(target(readlink(D "/link", text, 10)));
  SHOW(realpath(D "/link", text));
  SHOW(canonicalize_file_name(D "/../d"));
  SHOW(realpath(D "/missing", NULL));
  dup2(open(D "/a", O_RDONLY), 99);
  SHOW(target(readlinkat(AT_FDCWD, "/proc/self/fd/99", text, text_size)));
  TRY(chdir("/dev") || chdir("shm") || chdir("d") ? -1 : 0);
  SHOW(getcwd(text, text_size));
  SHOW(getcwd(NULL, sizeof D));
  SHOW(getcwd(text, sizeof D - 1));
  SHOW(get_current_dir_name());
  TRY(chdir("/"));
}

static void sockets(void) {
  struct sockaddr_un named = {AF_UNIX, D "/socket"}, peer = {AF_UNIX, D "/peer"}, seen, longest = {AF_UNIX, D "/"};
  int server = socket(AF_UNIX, SOCK_DGRAM, 0), client = socket(AF_UNIX, SOCK_DGRAM, 0);
  TRY(bind(server, &named, sizeof named) | bind(client, &peer, sizeof peer));
  TRY(sendto(client, "x", 1, 0, &named, sizeof named));
  TRY(sendmsg(client, &(struct msghdr){.msg_name = &named, .msg_namelen = sizeof named}, 0));
  SHOW(recvfrom(server, text, 1, MSG_DONTWAIT, &seen, &(socklen_t){sizeof seen}) < 0 ? NULL : seen.sun_path);
  SHOW(getsockname(server, &seen, &(socklen_t){sizeof seen}) < 0 ? NULL : seen.sun_path);
  TRY(connect(client, &named, sizeof named));
  SHOW(getpeername(client, &seen, &(socklen_t){sizeof seen}) < 0 ? NULL : seen.sun_path);
  memset(longest.sun_path + sizeof D, 'x', 84);
  TRY(bind(socket(AF_UNIX, SOCK_DGRAM, 0), &longest, sizeof longest));
  TRY(connect(client, &longest, sizeof longest) | unlink(longest.sun_path));
}

static void names(void) {
  TRY(shm_open("/object", O_RDWR | O_CREAT, 0600));
  TRY(access("/dev/shm/object", F_OK));
  TRY(shm_unlink("/object"));
  sem_t *first = sem_open("/s", O_CREAT, 0600, 1), *second = sem_open("/s", 0);
  HAS(first != SEM_FAILED && first == second && sem_close(second) == 0 && sem_trywait(first) == 0);
  if (fork() == 0) _exit(sem_close(first) || sem_post(sem_open("/s", 0)));
  TRY(wait(NULL) < 0 ? -1 : sem_trywait(first));
  TRY(access("/dev/shm/sem.s", F_OK));
  TRY(sem_open("/s", O_CREAT | O_EXCL, 0600, 0) == SEM_FAILED ? -1 : 0);
  TRY(sem_open("/a/b", O_CREAT, 0600, 0) == SEM_FAILED ? -1 : 0);
  TRY(sem_open("/large", O_CREAT, 0600, UINT_MAX) == SEM_FAILED ? -1 : 0);
  TRY(sem_unlink("/s"));
  TRY(sem_unlink("/s"));
  TRY(sem_open("/s", 0) == SEM_FAILED ? -1 : 0);
}

static void programs(void) {
  HAS(system("cp /bin/ls " D "/list; cp $(ldd /bin/ls | grep -o '/[^ ]*libselinux[^ ]*') " D "/library.so") == 0);
  HAS(dlopen(D "/library.so", RTLD_NOW));
  char *argv[] = {"list", D "/a", NULL};
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_addopen(&actions, 0, D "/a", O_RDONLY, 0);
  HAS(posix_spawn(NULL, D "/list", &actions, NULL, argv, (char *[]){NULL}) == 0 && wait(NULL) > 0);
  if (fork() == 0) _exit(execl(D "/list", "list", D "/a", NULL));
  wait(NULL);
  setenv("PATH", "/nowhere:" D, 1);
  execvp("list", argv);
}

int main(void) {
  files();
  paths_that_come_back();
  sockets();
  names();
  programs();
  return 1;
}
