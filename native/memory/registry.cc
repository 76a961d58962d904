#include "memory/registry.h"

#include <mutex>
#include <string>
#include <unordered_map>

#include "memory/pool.h"

namespace tilewise {
namespace {

struct Entry {
  Bytes buffer;
  Caller owner;
};

struct Registry {
  std::mutex mutex;
  std::unordered_map<size_t, Entry> entries;
  size_t last_number = 0;
};

// The registry is never destroyed, since threads may still release blocks while the process exits.
Registry& registry() {
  static auto* instance = new Registry;
  return *instance;
}

Value allocate_block(const Call& call) {
  Bytes buffer = acquire_buffer(call[0].count());
  const std::lock_guard lock(registry().mutex);
  ++registry().last_number;
  const size_t number = registry().last_number;
  registry().entries.emplace(number, Entry{std::move(buffer), call.caller});
  return static_cast<double>(number);
}

Value adopt_block(const Call& call) {
  const std::lock_guard lock(registry().mutex);
  const auto found = registry().entries.find(call[0].count());
  if (found == registry().entries.end()) return false;
  found->second.owner = call.caller;
  return true;
}

Value release_block(const Call& call) {
  decltype(Registry::entries)::node_type
      released;  // This outlives the lock, so that unmapping holds nobody up.
  const std::lock_guard lock(registry().mutex);
  released = registry().entries.extract(call[0].count());
  return {};
}

Value limit_pool(const Call& call) {
  limit_idle_buffers(call[0].count());
  return {};
}

Value measure_pool(const Call&) {
  const PoolUsage usage = pool_usage();
  return Value::Record{{"usedBytes", static_cast<double>(usage.used_bytes)},
                       {"idleBytes", static_cast<double>(usage.idle_bytes)}};
}

Value advise_huge_pages(const Call& call) {
  prefer_huge_pages(call[0].bytes().data, call[0].bytes().size);
  return {};
}

}  // namespace

Bytes memory_of(const Value& value) {
  if (value.is<Bytes>()) return value.bytes();
  const std::lock_guard lock(registry().mutex);
  const auto found = registry().entries.find(value.count());
  require(found != registry().entries.end(), "a block that has not been released");
  return found->second.buffer;
}

void fail_for_room(size_t count, size_t item_size, size_t found) {
  throw Failure("INTERNAL", "the addon expected room for " + std::to_string(count) + " cells of size " +
                                std::to_string(item_size) + ", which take " +
                                std::to_string(count * item_size) + " bytes, and found " +
                                std::to_string(found) + " bytes");
}

void release_blocks_of(Caller owner) {
  const std::lock_guard lock(registry().mutex);
  std::erase_if(registry().entries, [owner](const auto& entry) { return entry.second.owner == owner; });
}

Exports memory_exports() {
  return {{"allocateBlock", allocate_block}, {"adoptBlock", adopt_block},
          {"releaseBlock", release_block},   {"limitPool", limit_pool},
          {"measurePool", measure_pool},     {"preferHugePages", advise_huge_pages}};
}

}  // namespace tilewise
