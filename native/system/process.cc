// What a worker process needs of the system, and Node does not offer.
#include <unistd.h>

#include <chrono>
#include <filesystem>
#include <string>
#include <thread>

#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "bridge/exports.h"

namespace tilewise {
namespace {

constexpr int kRemovalTries = 100;

// A thread of its own, since a task that spins would never let JavaScript notice.
Value exit_with_parent(const Call& call) {
  std::thread([parent = static_cast<pid_t>(call[0].count()),
               folder = call[1].absent() ? std::string() : call[1].text()] {
    while (getppid() == parent) std::this_thread::sleep_for(std::chrono::milliseconds(100));
    // Other threads may still be adding files, which makes a removal fail.
    std::error_code error;
    for (int tries = 0; tries < kRemovalTries && !folder.empty(); ++tries) {
      std::filesystem::remove_all(folder, error);
      if (!error) break;
    }
    _exit(1);
  }).detach();
  return {};
}

Value trim_heap(const Call&) {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
  return {};
}

// By default glibc moves both thresholds with what it has seen. Low ones give libtiledb fresh pages for every
// tile, which makes a read four times slower; high ones let each thread sit on 64 MiB that it has freed.
Value tune_heap([[maybe_unused]] const Call& call) {
#ifdef __GLIBC__
  const auto kept = static_cast<int>(call[0].count());
  mallopt(M_MMAP_THRESHOLD, kept / 2 + kept / 16);
  mallopt(M_TRIM_THRESHOLD, kept);
#endif
  return {};
}

}  // namespace

Exports process_exports() {
  return {{"exitWithParent", exit_with_parent}, {"tuneHeap", tune_heap}, {"trimHeap", trim_heap}};
}

}  // namespace tilewise
