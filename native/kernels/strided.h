// Boxes of cells in memory, laid out by strides. Strides and offsets count cells, not bytes.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "bridge/value.h"

namespace tilewise {

using Extents = std::vector<int64_t>;

Extents read_extents(const Value& list);

// Where the cells of a box are, or, with no memory, the integers that they stand for.
struct Span {
  Bytes memory;
  int64_t offset;
  Extents strides;

  // Reads `[memory, offset, strides]`, and checks that a box of `shape` stays inside the memory.
  static Span read(const Value& value, const Extents& shape, size_t item_size);

  // Checks that the box stays inside the memory, even when moved on by up to `beyond` cells.
  void require_room(const Extents& shape, size_t item_size, double beyond) const;
};

struct Box {
  Extents start, shape;
  bool operator==(const Box&) const = default;
};

// The strides of a box whose cells lie side by side, with the axes of `order` from slowest to fastest.
Extents dense_strides(const Extents& shape, const Extents& order);

// Moves to the next position in row-major order below `counts`. False after the last.
bool step_index(Extents& index, const Extents& counts);

// One axis of a walk over two layouts at once.
struct Axis {
  int64_t length;
  int64_t target_stride;
  int64_t source_stride;
};

// Drops axes of length 1 and joins neighbours that both layouts keep contiguous. At least two axes remain.
std::vector<Axis> simplify(const std::vector<Axis>& axes);

// Calls `visit(target_offset, source_offset)` for each position along `axes[0..count)`.
template <class Visit>
void walk(const Axis* axes, size_t count, int64_t target, int64_t source, const Visit& visit) {
  if (count == 0) return visit(target, source);
  for (int64_t index = 0; index < axes->length; ++index) {
    walk(axes + 1, count - 1, target + index * axes->target_stride, source + index * axes->source_stride,
         visit);
  }
}

// A copy between two layouts, prepared once and run from many places.
class Copier {
 public:
  Copier() = default;
  Copier(const std::vector<Axis>& axes, size_t item_size);

  void operator()(std::byte* target, const std::byte* source) const;

 private:
  std::vector<Axis> axes_;
  int64_t item_size_ = 0;
  void (*copy_plane_)(void* target, const void* source, Axis rows, Axis columns) = nullptr;
};

// Both spans are checked to have room for the box.
void copy_box(const Extents& shape, size_t item_size, const Span& target, const Span& source);

// Sets `count` cells to one value.
void spread(void* target, const void* value, size_t item_size, size_t count);

}  // namespace tilewise
