#include "chunks/file.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <system_error>

#include "bridge/exports.h"

namespace tilewise {
namespace chunks {
namespace {

Failure system_failure(const std::string& path) {
  return {"STORAGE", path + ": " + std::generic_category().message(errno)};
}

}  // namespace

// Without O_NONBLOCK, a pipe in the file's place would hang the call.
File::File(std::string path)
    : path_(std::move(path)), descriptor_(open(path_.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK)) {
  if (descriptor_ < 0) throw system_failure(path_);
  struct stat status{};
  if (fstat(descriptor_, &status) != 0 || !S_ISREG(status.st_mode)) {
    close(descriptor_);
    throw Failure("STORAGE", path_ + " is not a file");
  }
  size_ = static_cast<uint64_t>(status.st_size);
}

File::~File() { close(descriptor_); }

void File::read(uint64_t offset, Target target) const {
  iovec whole{target.data(), target.size()};
  if (!target.empty()) read(offset, {&whole, 1});
}

void File::read(uint64_t offset, std::span<iovec> targets) const {
  while (!targets.empty()) {
    verify(offset < size_, "a file ends too soon");
    const ssize_t count =
        preadv(descriptor_, targets.data(), static_cast<int>(targets.size()), static_cast<off_t>(offset));
    if (count < 0 && errno == EINTR) continue;
    if (count < 0) throw system_failure(path_);
    verify(count > 0, "a file ends too soon");
    auto done = static_cast<size_t>(count);
    offset += done;
    for (; !targets.empty() && done >= targets.front().iov_len; targets = targets.subspan(1))
      done -= targets.front().iov_len;
    if (done > 0) {
      iovec& partial = targets.front();
      partial = {static_cast<std::byte*>(partial.iov_base) + done, partial.iov_len - done};
    }
  }
}

namespace {

// The size of each of some files, and its last bytes. Many formats keep their index there.
Value read_file_ends(const Call& call) {
  Value::List ends;
  std::vector<std::byte> bytes;
  for (const Value& path : call[0].list()) {
    const File file(path.text());
    bytes.resize(std::min<uint64_t>(call[1].count(), file.size()));
    file.read(file.size() - bytes.size(), bytes);
    ends.emplace_back(Value::Record{{"size", static_cast<double>(file.size())},
                                    {"bytes", Bytes::copy_of(bytes.data(), bytes.size())}});
  }
  return ends;
}

}  // namespace
}  // namespace chunks

Exports chunk_file_exports() { return {{"readFileEnds", chunks::read_file_ends}}; }

}  // namespace tilewise
