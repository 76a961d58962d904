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
constexpr std::chrono::milliseconds kPollInterval{100};

// Ends this process once its parent has gone. A thread of its own watches for that, since a task that spins
// would never let JavaScript notice.
Value exit_with_parent(const Call& call) {
  std::thread([parent = static_cast<pid_t>(call[0].count()),
               folder = call[1].absent() ? std::string() : call[1].text()] {
    while (getppid() == parent) std::this_thread::sleep_for(kPollInterval);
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

// Fixes glibc's thresholds for mapping and for trimming memory, which by default move with what it has seen.
// Low ones give libtiledb fresh pages for every tile, which makes a read four times slower; high ones let
// each thread sit on 64 MiB that it has freed.
Value tune_heap([[maybe_unused]] const Call& call) {
#ifdef __GLIBC__
  const auto idle_bytes = static_cast<int>(call[0].count());
  // libtiledb holds a tile twice, so a tile of half that size, with a margin, still comes from the heap.
  const int margin = idle_bytes / 16;
  mallopt(M_MMAP_THRESHOLD, idle_bytes / 2 + margin);
  mallopt(M_TRIM_THRESHOLD, idle_bytes);
#endif
  return {};
}

}  // namespace

Exports process_exports() {
  return {{"exitWithParent", exit_with_parent}, {"tuneHeap", tune_heap}, {"trimHeap", trim_heap}};
}

}  // namespace tilewise
