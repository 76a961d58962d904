// Boxes of cells in memory, laid out by strides. Strides and offsets count cells, not bytes.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <vector>

#include "bridge/value.h"
#include "kernels/catalog.h"

namespace tilewise {

// A number for each axis: a shape, a position, strides, or an order of the axes.
using Extents = std::vector<int64_t>;

Extents read_extents(const Value& list);

size_t cell_count(const Extents& shape);

// Lengths or strides in the given order of their axes. With no axes, it gives one of 1 for a loop to walk.
Extents permuted(const Extents& values, const Extents& order);

// Where the cells of a box are. Without memory, each cell's offset is its value.
struct StridedBuffer {
  Bytes memory;
  int64_t offset = 0;
  Extents strides;

  // Reads `[memory, offset, strides]`. Whoever touches the cells must call `require_room` first.
  static StridedBuffer read(const Value& value);

  // Checks that a box of `shape` stays inside the memory, even when moved on by up to `beyond` cells.
  void require_room(const Extents& shape, size_t item_size, double beyond = 0) const;

  // The cells from position `to` on, given that the first cell is at position `from`.
  StridedBuffer moved(const Extents& from, const Extents& to) const;

  StridedBuffer permuted(const Extents& order) const;
};

struct Box {
  Extents start, shape;
  bool operator==(const Box&) const = default;
};

// The cells in both boxes, which may be none.
Box intersection(const Box& first, const Box& second);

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
  // If there is a loop for the strides of the last axis, it is used instead.
  Loop copy_row_ = nullptr;
};

// Copies the cells of a box. Both buffers are checked to have room for it.
void copy_box(const Extents& shape, size_t item_size, const StridedBuffer& target,
              const StridedBuffer& source);

// Copies a row. One of up to 32 bytes is moved as two words that may overlap, which beats a call of memcpy.
inline void copy_bytes(void* target, const void* source, size_t size) {
  const auto copy_ends = [=]<size_t kWord>(std::integral_constant<size_t, kWord>) {
    std::memcpy(target, source, kWord);
    std::memcpy(static_cast<std::byte*>(target) + size - kWord,
                static_cast<const std::byte*>(source) + size - kWord, kWord);
  };
  if (size > 32 || size < 2) {
    std::memcpy(target, source, size);
  } else if (size >= 16) {
    copy_ends(std::integral_constant<size_t, 16>());
  } else if (size >= 8) {
    copy_ends(std::integral_constant<size_t, 8>());
  } else if (size >= 4) {
    copy_ends(std::integral_constant<size_t, 4>());
  } else {
    copy_ends(std::integral_constant<size_t, 2>());
  }
}

// Sets `count` cells to one value.
void spread(void* target, const void* value, size_t item_size, size_t count);

}  // namespace tilewise
