#include "memory/pool.h"

#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <list>
#include <mutex>

namespace tilewise {
namespace {

// Smaller buffers come from malloc. This size is also a multiple of every system's page size.
constexpr size_t kSmallestMapping = 64 << 10;
// An idle buffer is used again for a size that it exceeds by no more than one part in this many.
constexpr size_t kSlackDivisor = 16;
constexpr size_t kHugePage = 2 << 20;

size_t round_up(size_t value, size_t unit) { return (value + unit - 1) / unit * unit; }

struct Mapping {
  std::byte* data;
  size_t capacity;
};

// Fresh pages. A mapping that could hold a huge page starts on one.
Mapping map_pages(size_t size) {
  const size_t capacity = round_up(size, kSmallestMapping);
  const size_t slack = capacity >= kHugePage ? kHugePage : 0;
  void* mapped = mmap(nullptr, capacity + slack, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (mapped == MAP_FAILED) throw std::bad_alloc();
  auto* data = static_cast<std::byte*>(mapped);
  if (slack > 0) {
    const auto address = reinterpret_cast<uintptr_t>(data);
    const size_t lead = round_up(address, kHugePage) - address;
    if (lead > 0) munmap(data, lead);
    data += lead;
    munmap(data + capacity, slack - lead);
    prefer_huge_pages(data, capacity);
  }
  return {data, capacity};
}

class Pool {
 public:
  Mapping take(size_t size) {
    {
      const std::lock_guard lock(mutex_);
      // The newest come first, as they are likeliest to be in cache. A close fit keeps the budget true.
      const size_t largest = round_up(size + size / kSlackDivisor, kSmallestMapping);
      const auto found = std::find_if(idle_.begin(), idle_.end(), [&](const Mapping& mapping) {
        return mapping.capacity >= size && mapping.capacity <= largest;
      });
      if (found != idle_.end()) {
        const Mapping mapping = *found;
        idle_.erase(found);
        idle_bytes_ -= mapping.capacity;
        return mapping;
      }
    }
    return map_pages(size);
  }

  void give_back(Mapping mapping) {
    const std::lock_guard lock(mutex_);
    if (mapping.capacity > idle_limit_) {
      munmap(mapping.data, mapping.capacity);
      return;
    }
    idle_.push_front(mapping);
    idle_bytes_ += mapping.capacity;
    evict();
  }

  void limit(size_t size) {
    const std::lock_guard lock(mutex_);
    idle_limit_ = size;
    evict();
  }

  size_t idle_bytes() {
    const std::lock_guard lock(mutex_);
    return idle_bytes_;
  }

 private:
  void evict() {
    while (idle_bytes_ > idle_limit_) {
      munmap(idle_.back().data, idle_.back().capacity);
      idle_bytes_ -= idle_.back().capacity;
      idle_.pop_back();
    }
  }

  std::mutex mutex_;
  std::list<Mapping> idle_;
  size_t idle_bytes_ = 0;
  size_t idle_limit_ = 0;
};

// The pool is never destroyed, since threads may still return buffers while the process exits.
Pool& pool() {
  static auto* instance = new Pool;
  return *instance;
}

std::atomic<size_t> used_bytes{0};

}  // namespace

Bytes acquire_buffer(size_t size) {
#ifdef TILEWISE_NO_POOL
  const bool pooled = false;
#else
  const bool pooled = size >= kSmallestMapping;
#endif
  const Mapping mapping =
      pooled ? pool().take(size)
             : Mapping{static_cast<std::byte*>(std::malloc(std::max(size, size_t{1}))), size};
  if (mapping.data == nullptr) throw std::bad_alloc();
  used_bytes += size;
  const auto release = [mapping, pooled, size](void*) {
    used_bytes -= size;
    if (pooled) {
      pool().give_back(mapping);
    } else {
      std::free(mapping.data);
    }
  };
  return {mapping.data, size, std::shared_ptr<void>(mapping.data, release)};
}

void limit_idle_buffers(size_t size) { pool().limit(size); }

PoolUsage pool_usage() { return {used_bytes, pool().idle_bytes()}; }

void prefer_huge_pages([[maybe_unused]] std::byte* data, [[maybe_unused]] size_t size) {
#ifdef MADV_HUGEPAGE
  const auto address = reinterpret_cast<uintptr_t>(data);
  const size_t lead = round_up(address, kHugePage) - address;
  if (size >= lead + kHugePage) madvise(data + lead, (size - lead) / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

}  // namespace tilewise
