// Preloaded, it lets a process write ROOM bytes to regular files. After that the disk is full.
#define _GNU_SOURCE
#include <errno.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static atomic_long written;

// How many of the bytes fit, or -1 if none does.
static long fitting(int file, long length) {
  struct stat status;
  if (length == 0 || fstat(file, &status) || !S_ISREG(status.st_mode)) return length;
  // RocksDB's text log is written at the start, into the free space that opening insists on.
  char link[32], path[4096] = "";
  snprintf(link, sizeof link, "/proc/self/fd/%d", file);
  if (readlink(link, path, sizeof path - 1) > 0 && strstr(path, "/LOG")) return length;
  long left = atol(getenv("ROOM")) - atomic_fetch_add(&written, length);
  if (left > 0) return left < length ? left : length;
  errno = ENOSPC;
  return -1;
}

ssize_t write(int file, const void *bytes, size_t length) {
  long fits = fitting(file, length);
  return fits < 0 ? -1 : syscall(SYS_write, file, bytes, fits);
}

ssize_t pwrite64(int file, const void *bytes, size_t length, off64_t offset) {
  long fits = fitting(file, length);
  return fits < 0 ? -1 : syscall(SYS_pwrite64, file, bytes, fits, offset);
}
