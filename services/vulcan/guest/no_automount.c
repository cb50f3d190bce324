/* A gVisor from 2022 refuses AT_NO_AUTOMOUNT, which GNU's ls and stat pass. Preloaded, this leaves that flag out.
   Nothing is ever mounted automatically in a machine, so the answer is the same. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

int statx(int directory, const char *path, int flags, unsigned int mask, struct statx *result) {
  return syscall(SYS_statx, directory, path, flags & ~AT_NO_AUTOMOUNT, mask, result);
}

int fstatat(int directory, const char *path, struct stat *result, int flags) {
  return syscall(SYS_newfstatat, directory, path, result, flags & ~AT_NO_AUTOMOUNT);
}
