#include "kernels/strided.h"

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <map>
#include <string>

#include "kernels/catalog.h"
#include "memory/registry.h"

namespace tilewise {
namespace {

// A row of up to this many cells is too short for a call of memcpy, or a transposing copy, to pay.
constexpr int64_t kShortRow = 8;

template <class T>
void copy_rows(void* target, const void* source, Axis rows, Axis columns) {
  const bool long_and_dense = columns.length > kShortRow && columns.target_stride == 1;
  for (int64_t row = 0; row < rows.length; ++row) {
    T* __restrict to = static_cast<T*>(target) + row * rows.target_stride;
    const T* __restrict from = static_cast<const T*>(source) + row * rows.source_stride;
    if (long_and_dense && columns.source_stride == 1) {
      std::memcpy(to, from, static_cast<size_t>(columns.length) * sizeof(T));
    } else {
      for (int64_t column = 0; column < columns.length; ++column) {
        to[column * columns.target_stride] = from[column * columns.source_stride];
      }
    }
  }
}

// A copy of rows that are too short to be worth a loop each. It goes down one column after another, over as
// many rows as stay in the cache.
template <class T>
void copy_columns(void* target, const void* source, Axis rows, Axis columns) {
  constexpr int64_t kBand = 256;
  for (int64_t top = 0; top < rows.length; top += kBand) {
    const int64_t height = std::min(kBand, rows.length - top);
    for (int64_t column = 0; column < columns.length; ++column) {
      T* __restrict to = static_cast<T*>(target) + top * rows.target_stride + column * columns.target_stride;
      const T* __restrict from =
          static_cast<const T*>(source) + top * rows.source_stride + column * columns.source_stride;
#pragma GCC unroll 4
      for (int64_t row = 0; row < height; ++row)
        to[row * rows.target_stride] = from[row * rows.source_stride];
    }
  }
}

// If the last axis is short, moves the fastest of the long axes next to it.
bool pair_with_long_axis(std::vector<Axis>& axes) {
  const auto is_long = [](const Axis& axis) { return axis.length > kShortRow; };
  const auto fastest = std::find_if(axes.rbegin(), axes.rend(), is_long);
  if (fastest == axes.rbegin() || fastest == axes.rend()) return false;
  std::rotate(axes.rbegin() + 1, fastest, fastest + 1);
  return true;
}

// The loop of loops/strides.cc that copies a row, if there is one for its strides.
Loop loop_for_row(const Axis& row, size_t item_size) {
  static const auto loops = [] {
    std::map<std::pair<int64_t, size_t>, Loop> found;
    for (const int64_t stride : {-1, 0, 2, 3, 4}) {
      for (const size_t size : {1u, 2u, 4u, 8u}) {
        const std::string name = "stride " + std::to_string(stride) + ":uint" + std::to_string(8 * size);
        found[{stride, size}] = find_kernel(name.c_str()).loop;
      }
    }
    return found;
  }();
  if (row.target_stride != 1 || row.length <= kShortRow) return nullptr;
  const auto found = loops.find({row.source_stride, item_size});
  return found == loops.end() ? nullptr : found->second;
}

// A copy that transposes. It goes through a small square, so that both sides move whole cache lines. Walking
// either side directly would keep hitting one cache set when strides are powers of two.
template <class T>
void copy_transposed(void* target, const void* source, Axis rows, Axis columns) {
  constexpr int64_t kSide = 32;
  T square[kSide][kSide];
  for (int64_t top = 0; top < rows.length; top += kSide) {
    const int64_t height = std::min(kSide, rows.length - top);
    for (int64_t left = 0; left < columns.length; left += kSide) {
      const int64_t width = std::min(kSide, columns.length - left);
      const T* from = static_cast<const T*>(source) + top * rows.source_stride + left * columns.source_stride;
      T* to = static_cast<T*>(target) + top * rows.target_stride + left * columns.target_stride;
      for (int64_t column = 0; column < width; ++column) {
        for (int64_t row = 0; row < height; ++row) {
          square[row][column] = from[row * rows.source_stride + column * columns.source_stride];
        }
      }
      copy_rows<T>(to, square, {height, rows.target_stride, kSide}, {width, columns.target_stride, 1});
    }
  }
}

// Moves the axis along which the source is densest next to the last, if it is not the last already.
bool pair_dense_axes(std::vector<Axis>& axes) {
  auto densest = axes.end() - 1;
  for (auto axis = axes.begin(); axis != axes.end(); ++axis) {
    const bool moves = axis->length >= kShortRow && axis->source_stride != 0;
    if (moves && std::abs(axis->source_stride) < std::abs(densest->source_stride)) densest = axis;
  }
  if (densest == axes.end() - 1 || axes.back().length < kShortRow) return false;
  std::iter_swap(densest, axes.end() - 2);
  return true;
}

}  // namespace

Extents read_extents(const Value& list) {
  Extents extents;
  extents.reserve(list.list().size());
  for (const Value& item : list.list()) extents.push_back(item.integer());
  return extents;
}

size_t cell_count(const Extents& shape) {
  size_t count = 1;
  for (const int64_t length : shape) count *= static_cast<size_t>(length);
  return count;
}

Extents permuted(const Extents& values, const Extents& order) {
  if (order.empty()) return {1};
  Extents result(order.size());
  for (size_t place = 0; place < order.size(); ++place)
    result[place] = values.at(static_cast<size_t>(order[place]));
  return result;
}

StridedBuffer StridedBuffer::read(const Value& value) {
  return {memory_of(value.at(0)), value.at(1).integer(), read_extents(value.at(2))};
}

StridedBuffer StridedBuffer::moved(const Extents& from, const Extents& to) const {
  StridedBuffer result = *this;
  for (size_t axis = 0; axis < strides.size(); ++axis)
    result.offset += (to.at(axis) - from.at(axis)) * strides[axis];
  return result;
}

StridedBuffer StridedBuffer::permuted(const Extents& order) const {
  return {memory, offset, tilewise::permuted(strides, order)};
}

void StridedBuffer::require_room(const Extents& shape, size_t item_size, double beyond) const {
  require(strides.size() == shape.size(), "a stride for each axis");
  // The bounds are doubles, which cannot overflow.
  double lowest = static_cast<double>(offset);
  double highest = lowest + beyond;
  for (size_t axis = 0; axis < shape.size(); ++axis) {
    require(shape[axis] > 0, "a box that holds cells");
    const double reach = static_cast<double>(shape[axis] - 1) * static_cast<double>(strides[axis]);
    lowest += std::min(reach, 0.0);
    highest += std::max(reach, 0.0);
  }
  require(lowest >= 0 && highest < static_cast<double>(memory.size / item_size), "a box inside its memory");
  require(reinterpret_cast<uintptr_t>(memory.data) % std::min(item_size, sizeof(double)) == 0,
          "aligned memory");
}

Box intersection(const Box& first, const Box& second) {
  Box common = first;
  for (size_t axis = 0; axis < first.start.size(); ++axis) {
    const int64_t stop =
        std::min(first.start[axis] + first.shape[axis], second.start.at(axis) + second.shape.at(axis));
    common.start[axis] = std::max(first.start[axis], second.start[axis]);
    common.shape[axis] = std::max(int64_t{0}, stop - common.start[axis]);
  }
  return common;
}

Extents dense_strides(const Extents& shape, const Extents& order) {
  Extents strides(shape.size());
  int64_t cells = 1;
  for (auto axis = order.rbegin(); axis != order.rend(); ++axis) {
    strides.at(static_cast<size_t>(*axis)) = cells;
    cells *= shape.at(static_cast<size_t>(*axis));
  }
  return strides;
}

bool step_index(Extents& index, const Extents& counts) {
  for (size_t axis = index.size(); axis-- > 0;) {
    ++index[axis];
    if (index[axis] < counts[axis]) return true;
    index[axis] = 0;
  }
  return false;
}

std::vector<Axis> simplify(const std::vector<Axis>& axes) {
  std::vector<Axis> simple;
  for (const Axis& axis : axes) {
    if (axis.length == 1) continue;
    if (!simple.empty() && simple.back().target_stride == axis.length * axis.target_stride &&
        simple.back().source_stride == axis.length * axis.source_stride) {
      simple.back() = {simple.back().length * axis.length, axis.target_stride, axis.source_stride};
    } else {
      simple.push_back(axis);
    }
  }
  while (simple.size() < 2) simple.insert(simple.begin(), {1, 0, 0});
  return simple;
}

Copier::Copier(const std::vector<Axis>& axes, size_t item_size)
    : axes_(simplify(axes)), item_size_(static_cast<int64_t>(item_size)) {
  copy_plane_ = with_cell_type(item_size, [this]<class T>(T) {
    if (pair_dense_axes(axes_)) return copy_transposed<T>;
    return pair_with_long_axis(axes_) ? copy_columns<T> : copy_rows<T>;
  });
  copy_row_ = loop_for_row(axes_.back(), item_size);
}

void Copier::operator()(std::byte* target, const std::byte* source) const {
  if (copy_row_ != nullptr) {
    return walk(axes_.data(), axes_.size() - 1, 0, 0, [&](int64_t to, int64_t from) {
      const void* row = source + from * item_size_;
      copy_row_(target + to * item_size_, &row, static_cast<size_t>(axes_.back().length));
    });
  }
  const size_t outer = axes_.size() - 2;
  walk(axes_.data(), outer, 0, 0, [&](int64_t to, int64_t from) {
    copy_plane_(target + to * item_size_, source + from * item_size_, axes_[outer], axes_[outer + 1]);
  });
}

void copy_box(const Extents& shape, size_t item_size, const StridedBuffer& target,
              const StridedBuffer& source) {
  require(item_size > 0, "the size of the cells to copy");
  const auto first = [&](const StridedBuffer& buffer) {
    buffer.require_room(shape, item_size);
    return buffer.memory.data + static_cast<size_t>(buffer.offset) * item_size;
  };
  std::vector<Axis> axes;
  for (size_t axis = 0; axis < shape.size(); ++axis)
    axes.push_back({shape[axis], target.strides.at(axis), source.strides.at(axis)});
  Copier(axes, item_size)(first(target), first(source));
}

// The filled part is doubled again and again, since the C library's copy uses the widest instructions there
// are, and this file does not.
void spread(void* target, const void* value, size_t item_size, size_t count) {
  const size_t size = item_size * count;
  std::memmove(target, value, std::min(item_size, size));
  for (size_t done = item_size; done < size; done *= 2)
    std::memcpy(static_cast<std::byte*>(target) + done, target, std::min(done, size - done));
}

}  // namespace tilewise
