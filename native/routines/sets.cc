// Distinct keys and membership, by hashing.
#include "bridge/exports.h"
#include "memory/registry.h"
#include "routines/key_set.h"

namespace tilewise {
namespace {

// Moves the distinct keys to the front and counts them. It stops once it has found more than `most`.
Value keep_distinct(const Call& call) {
  const size_t count = call[0].count(), most = call[2].count();
  const Cells<uint64_t> keys(call[1], count);
  KeySet seen(most + 1);
  size_t found = 0;
  for (size_t cell = 0; cell < count && found <= most; ++cell) {
    if (seen.add(keys.data[cell])) keys.data[found++] = keys.data[cell];
  }
  return static_cast<double>(found);
}

// Sets a flag for each key, which says whether the table has it.
Value find_members(const Call& call) {
  const size_t length = call[0].count(), count = call[2].count();
  const Cells<uint64_t> table(call[1], length), keys(call[3], count);
  const Cells<uint8_t> flags(call[4], count);
  // Most keys are usually not members, and find that out quickest in a set that is nearly empty.
  constexpr size_t kRoomyCapacity = 1 << 13;
  KeySet members(std::max(length, std::min(8 * length, kRoomyCapacity)));
  for (size_t entry = 0; entry < length; ++entry) members.add(table.data[entry]);
  for (size_t cell = 0; cell < count; ++cell) flags.data[cell] = members.contains(keys.data[cell]);
  return {};
}

}  // namespace

Exports set_exports() { return {{"keepDistinct", keep_distinct}, {"findMembers", find_members}}; }

}  // namespace tilewise
