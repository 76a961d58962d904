// File system calls that Node does not offer.
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include <cerrno>
#include <system_error>

#ifdef __linux__
#include <sys/syscall.h>
#endif

#include "bridge/exports.h"

namespace tilewise {
namespace {

int rename_specially(const char* from, const char* to, bool exchange) {
#ifdef __APPLE__
  return renamex_np(from, to, exchange ? RENAME_SWAP : RENAME_EXCL);
#else
  constexpr unsigned kNoReplace = 1, kExchange = 2;
  return static_cast<int>(
      syscall(SYS_renameat2, AT_FDCWD, from, AT_FDCWD, to, exchange ? kExchange : kNoReplace));
#endif
}

Value rename_atomically(const Call& call) {
  if (rename_specially(call[0].text().c_str(), call[1].text().c_str(), call[2].text() == "exchange") == 0) {
    return "done";
  }
  if (errno == EEXIST || errno == ENOTEMPTY) return "exists";
  if (errno == EINVAL || errno == ENOSYS || errno == ENOTSUP) return "unsupported";
  throw Failure("STORAGE", std::generic_category().message(errno));
}

}  // namespace

Exports file_exports() { return {{"renameAtomically", rename_atomically}}; }

}  // namespace tilewise
