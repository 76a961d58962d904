// File system calls that Node does not offer.
#include <fcntl.h>
#include <stdio.h>
#include <sys/file.h>
#include <unistd.h>

#include <cerrno>
#include <system_error>

#ifdef __linux__
#include <sys/syscall.h>
#endif

#include "bridge/exports.h"

namespace tilewise {
namespace {

int exchange(const char* first, const char* second) {
#ifdef __APPLE__
  return renamex_np(first, second, RENAME_SWAP);
#else
  constexpr unsigned kExchange = 2;
  return static_cast<int>(syscall(SYS_renameat2, AT_FDCWD, first, AT_FDCWD, second, kExchange));
#endif
}

// Swaps two paths in one step, and returns false if these two cannot be swapped.
Value exchange_paths(const Call& call) {
  if (exchange(call[0].text().c_str(), call[1].text().c_str()) == 0) return true;
  // EBUSY is for a mount point, EXDEV for a folder in an overlay's lower layer, and EPERM for a sticky
  // parent.
  for (const int impossible : {EINVAL, ENOSYS, ENOTSUP, EBUSY, EXDEV, EPERM, EACCES}) {
    if (errno == impossible) return false;
  }
  throw Failure("STORAGE", std::generic_category().message(errno));
}

Value lock_file(const Call& call) {
  if (flock(static_cast<int>(call[0].count()), LOCK_EX | LOCK_NB) == 0) return "locked";
  return errno == EWOULDBLOCK || errno == EINTR ? "busy" : "unsupported";
}

}  // namespace

Exports file_exports() { return {{"exchangePaths", exchange_paths}, {"lockFile", lock_file}}; }

}  // namespace tilewise
