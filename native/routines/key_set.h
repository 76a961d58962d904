// A hash set of unsigned 64-bit keys, whose capacity is fixed.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>

#include "memory/pool.h"

namespace tilewise {

class KeySet {
 public:
  // Whoever adds keys must stop at `capacity`. The set takes up to 64 bytes for each, or 32 KiB.
  explicit KeySet(size_t capacity)
      : slot_count_(std::bit_ceil(std::max(kSlotsPerKey * capacity, kLeastSlots))),
        shift_(64 - std::countr_zero(slot_count_)),
        memory_(acquire_buffer(slot_count_ * sizeof(uint64_t))),
        slots_(reinterpret_cast<uint64_t*>(memory_.data)) {
    std::fill_n(slots_, slot_count_, kFree);
  }

  // False if the key was there already.
  bool add(uint64_t key) {
    if (contains(key)) return false;
    if (key == kFree) has_free_key_ = true;
    slots_[slot_of(key)] = key;
    return true;
  }

  bool contains(uint64_t key) const { return key == kFree ? has_free_key_ : slots_[slot_of(key)] == key; }

 private:
  static constexpr size_t kSlotsPerKey = 4, kLeastSlots = 4096;
  // What a free slot holds. It is a key that data seldom has, so that the test for it is well predicted.
  static constexpr uint64_t kFree = 0x5bd1e9955bd1e995;

  // The slot that has a key, or else the free one where it would go.
  size_t slot_of(uint64_t key) const {
    // Keys of floats differ in their high bits and those of integers in their low ones, so both are mixed.
    const uint64_t mixed = (key ^ (key >> 32)) * 0x9e3779b97f4a7c15;
    size_t slot = ((mixed ^ (mixed >> 29)) * 0xbf58476d1ce4e5b9) >> shift_;
    // One branch for both cases is better predicted than a branch for each.
    while (std::min(slots_[slot] ^ key, slots_[slot] ^ kFree) != 0) slot = (slot + 1) & (slot_count_ - 1);
    return slot;
  }

  const size_t slot_count_;
  const int shift_;
  const Bytes memory_;
  uint64_t* const slots_;
  bool has_free_key_ = false;
};

}  // namespace tilewise
