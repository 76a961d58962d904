// Reads from a file whose content is not trusted.
#pragma once

#include <sys/uio.h>

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <string>

#include "bridge/failure.h"

namespace tilewise::chunks {

using Source = std::span<const std::byte>;
using Target = std::span<std::byte>;

// Throws unless something that was read from a file holds.
inline void verify(bool condition, const char* problem) {
  if (!condition) throw Failure("STORAGE", problem);
}

// A failure that leaves no doubt that a file is damaged, rather than in a form that this reader does not
// know.
class Damage : public Failure {
 public:
  Damage(const std::string& path, const char* problem)
      : Failure("STORAGE", path + " is damaged: " + problem) {}
};

// Takes the first `size` bytes off `bytes`.
template <class Byte>
std::span<Byte> take(std::span<Byte>& bytes, uint64_t size) {
  verify(size <= bytes.size(), "a length goes beyond the bytes that hold it");
  const std::span<Byte> taken = bytes.first(size);
  bytes = bytes.subspan(size);
  return taken;
}

// Takes a little-endian integer off `bytes`.
template <class Integer>
Integer take(Source& bytes) {
  Integer value;
  std::memcpy(&value, take(bytes, sizeof value).data(), sizeof value);
  return value;
}

class File {
 public:
  explicit File(std::string path);
  File(const File&) = delete;
  File& operator=(const File&) = delete;
  ~File();

  const std::string& path() const { return path_; }
  uint64_t size() const { return size_; }

  // Each of these fills its targets, or throws. The list of targets is used up.
  void read(uint64_t offset, Target target) const;
  void read(uint64_t offset, std::span<iovec> targets) const;

 private:
  const std::string path_;
  int descriptor_;
  uint64_t size_ = 0;
};

}  // namespace tilewise::chunks
