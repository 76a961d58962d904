// Finds out whether any two rows are equal, from their hashes.
#include <algorithm>
#include <bit>
#include <cstring>

#include "bridge/exports.h"
#include "memory/pool.h"
#include "memory/registry.h"

namespace tilewise {
namespace {

// The slot of the hash this many rows ahead is fetched while the present one is looked up.
constexpr size_t kPrefetchDistance = 16;

uint64_t mix(uint64_t hash, uint64_t value) {
  hash = (hash ^ value ^ (value >> 32)) * 0x9E3779B97F4A7C15;
  return (hash ^ (hash >> 29)) * 0xBF58476D1CE4E5B9;
}

// Mixes a column into the hashes of its rows. The arguments are the number of rows, their hashes so far, a
// column's data, and its cell size or else its int32 offsets.
Value hash_column(const Call& call) {
  const size_t count = call[0].count();
  const Cells<uint64_t> hashes(call[1], count);
  if (call[3].is<double>()) {
    with_integer_type(call[3].count(), [&]<class Cell>(Cell) {
      const Cells<Cell> cells(call[2], count);
      for (size_t row = 0; row < count; ++row) hashes.data[row] = mix(hashes.data[row], cells.data[row]);
    });
    return {};
  }
  const Cells<uint32_t> offsets(call[3], count + 1);
  const Bytes bytes = memory_of(call[2]);
  for (size_t row = 0; row < count; ++row) {
    const size_t start = offsets.data[row], stop = offsets.data[row + 1];
    require(start <= stop && stop <= bytes.size, "offsets inside the data");
    uint64_t hash = mix(hashes.data[row], stop - start);
    for (size_t place = start; place < stop; place += sizeof(uint64_t)) {
      uint64_t word = 0;
      std::memcpy(&word, bytes.data + place, std::min(sizeof(word), stop - place));
      hash = mix(hash, word);
    }
    hashes.data[row] = hash;
  }
  return {};
}

// Whether any hash comes twice in some lists of hashes, found by a hash table with linear probing.
Value has_repeats(const Call& call) {
  size_t total = 1;
  for (const Value& list : call[0].list()) total += list.bytes().size / sizeof(uint64_t);
  const size_t slots = std::bit_ceil(total + total / 2 + 1);
  const int shift = 64 - std::countr_zero(slots);
  const Bytes memory = acquire_buffer(slots * sizeof(uint64_t));
  auto* table = reinterpret_cast<uint64_t*>(memory.data);
  std::fill_n(table, slots, 0);
  for (const Value& list : call[0].list()) {
    const size_t count = list.bytes().size / sizeof(uint64_t);
    const Cells<uint64_t> hashes(list, count);
    for (size_t row = 0; row < count; ++row) {
      __builtin_prefetch(&table[hashes.data[std::min(row + kPrefetchDistance, count - 1)] >> shift], 1);
      const uint64_t hash = hashes.data[row] | 1;  // 0 marks a free slot.
      size_t slot = hash >> shift;
      for (; table[slot] != 0; slot = (slot + 1) & (slots - 1))
        if (table[slot] == hash) return true;
      table[slot] = hash;
    }
  }
  return false;
}

}  // namespace

Exports hashing_exports() { return {{"hashColumn", hash_column}, {"hasRepeats", has_repeats}}; }

}  // namespace tilewise
