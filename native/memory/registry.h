// Pooled buffers under numbers that any thread of the process can use. A number is never reused, and a
// call keeps the buffers it has looked up alive, so a stale number is an error and never a stray access.
#pragma once

#include "bridge/exports.h"
#include "bridge/value.h"

namespace tilewise {

// The memory behind a typed array or a block's number.
Bytes memory_of(const Value& value);

// Throws the error for memory of `found` bytes, which is too small for `count` cells.
[[noreturn]] void fail_for_room(size_t count, size_t item_size, size_t found);

// The memory behind a typed array or a block's number, checked to have room for `count` cells. Memory has no
// dtype, so nothing checks that its cells are of type T.
template <class T>
struct Cells {
  Cells(const Value& value, size_t count)
      : memory(memory_of(value)), data(reinterpret_cast<T*>(memory.data)) {
    if (memory.size / sizeof(T) < count) fail_for_room(count, sizeof(T), memory.size);
    require(reinterpret_cast<uintptr_t>(data) % alignof(T) == 0, "aligned memory");
  }

  Bytes memory;
  T* data;
};

// Calls `visit` with a value of the unsigned integer type that has this size.
template <class Visit>
auto with_integer_type(size_t item_size, Visit visit) {
  if (item_size == 1) return visit(uint8_t{});
  if (item_size == 2) return visit(uint16_t{});
  if (item_size == 4) return visit(uint32_t{});
  require(item_size == 8, "cells of 1, 2, 4 or 8 bytes");
  return visit(uint64_t{});
}

// A cell of 16 bytes, for code that only moves it.
struct WideCell {
  uint64_t halves[2];
};

// Calls `visit` with a value of a type that has this size, and that can be copied.
template <class Visit>
auto with_cell_type(size_t item_size, Visit visit) {
  if (item_size == sizeof(WideCell)) return visit(WideCell{});
  return with_integer_type(item_size, visit);
}

// Frees the blocks of a thread that is ending.
void release_blocks_of(Caller owner);

}  // namespace tilewise
