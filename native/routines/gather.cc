// Takes cells out of a box: by their positions, or by a mask.
#include <algorithm>
#include <functional>

#include "bridge/exports.h"
#include "kernels/strided.h"
#include "memory/registry.h"

namespace tilewise {
namespace {

// The `Lookup` of src/array/routines/gather-plan.ts, without the strides of its positions.
struct Lookup {
  Bytes memory;
  const uint64_t* positions;  // Those for the line in hand.
  uint64_t start, length;
  int64_t stride;
};

// An axis of the target, with its stride in the source and in the positions of every lookup.
struct GatherAxis : Axis {
  int64_t position_stride;
};

// Copies to each cell of a target the cell of a source that the lookups name. Cells that lie side by side in
// both, and have the same positions, are moved together as a row.
template <class T>
class Gatherer {
 public:
  explicit Gatherer(const Call& call)
      : target_(StridedBuffer::read(call[2])), source_(StridedBuffer::read(call[3])) {
    const Extents shape = read_extents(call[0]), position_strides = read_extents(call[4]);
    target_.require_room(shape, sizeof(T));
    double reach = 0;
    for (const Value& item : call[5].list()) {
      const StridedBuffer positions{memory_of(item["positions"]), 0, position_strides};
      positions.require_room(shape, sizeof(int64_t));
      const Lookup& lookup = lookups_.emplace_back(Lookup{
          positions.memory, reinterpret_cast<const uint64_t*>(positions.memory.data), item["start"].count(),
          item["length"].count(), static_cast<int64_t>(item["stride"].count())});
      require(lookup.length > 0, "a source that holds cells");
      reach += static_cast<double>(lookup.length - 1) * static_cast<double>(lookup.stride);
    }
    source_.require_room(shape, sizeof(T), reach);
    for (size_t axis = 0; axis < shape.size(); ++axis) {
      if (shape[axis] > 1)
        axes_.push_back(
            {{shape[axis], target_.strides[axis], source_.strides[axis]}, position_strides.at(axis)});
    }
    arrange_axes();
  }

  void run() {
    walk_from(0, reinterpret_cast<T*>(target_.memory.data) + target_.offset,
              reinterpret_cast<const T*>(source_.memory.data) + source_.offset);
  }

 private:
  // Takes the axes of a row away, and leaves last an axis that is worth a loop.
  void arrange_axes() {
    const auto extends_row = [this](const GatherAxis& axis) {
      return axis.position_stride == 0 && axis.target_stride == row_cells_ &&
             axis.source_stride == row_cells_;
    };
    for (; !axes_.empty() && extends_row(axes_.back()); axes_.pop_back()) row_cells_ *= axes_.back().length;
    if (axes_.empty()) axes_.push_back({{1, 0, 0}, 0});
    constexpr int64_t kShortLine = 8;
    if (axes_.size() > 1 && axes_.back().length < kShortLine && axes_.end()[-2].length > axes_.back().length)
      std::swap(axes_.back(), axes_.end()[-2]);
  }

  void walk_from(size_t place, T* target, const T* source) {
    const GatherAxis axis = axes_[place];
    if (place + 1 == axes_.size()) return copy_line(axis, target, source);
    for (int64_t index = 0; index < axis.length; ++index) {
      walk_from(place + 1, target + index * axis.target_stride, source + index * axis.source_stride);
      advance(axis.position_stride);
    }
    advance(-axis.length * axis.position_stride);
  }

  void advance(int64_t distance) {
    for (Lookup& lookup : lookups_) lookup.positions += distance;
  }

  void copy_line(GatherAxis line, T* target, const T* source) const {
    if (lookups_.size() != 1) {
      return copy_found(line, target, source, [this](int64_t place) {
        int64_t offset = 0;
        for (const Lookup& lookup : lookups_) {
          const uint64_t position = lookup.positions[place] - lookup.start;
          if (position >= lookup.length) return int64_t{-1};
          offset += static_cast<int64_t>(position) * lookup.stride;
        }
        return offset;
      });
    }
    // With copies of the one lookup's numbers, the compiler knows that no store changes them.
    const Lookup& only = lookups_[0];
    copy_found(line, target, source,
               [positions = only.positions, start = only.start, length = only.length,
                stride = only.stride](int64_t place) {
                 const uint64_t position = positions[place] - start;
                 return position < length ? static_cast<int64_t>(position) * stride : -1;
               });
  }

  // `offset_at` gives the offset in the source for a place among the positions, or -1 if it lacks that cell.
  template <class OffsetAt>
  void copy_found(GatherAxis line, T* target, const T* source, OffsetAt offset_at) const {
    const auto for_each_found = [&](auto copy) {
      for (int64_t index = 0; index < line.length; ++index) {
        if (const int64_t offset = offset_at(index * line.position_stride); offset >= 0)
          copy(target + index * line.target_stride, source + offset + index * line.source_stride);
      }
    };
    const size_t row_bytes = static_cast<size_t>(row_cells_) * sizeof(T);
    if (row_cells_ == 1) return for_each_found([](T* to, const T* from) { *to = *from; });
    for_each_found([row_bytes](T* to, const T* from) { copy_bytes(to, from, row_bytes); });
  }

  const StridedBuffer target_, source_;
  std::vector<Lookup> lookups_;
  std::vector<GatherAxis> axes_;
  int64_t row_cells_ = 1;
};

Value gather_cells(const Call& call) {
  with_cell_type(call[1].count(), [&call]<class T>(T) { Gatherer<T>(call).run(); });
  return {};
}

Value count_flags(const Call& call) {
  const size_t count = call[0].count(), offset = call[2].count();
  const Cells<uint8_t> flags(call[1], offset + count);
  const Reducer& sum = find_reducer("sumAsInt64:uint8");
  int64_t total = 0;
  sum.reduce({reinterpret_cast<std::byte*>(&total), 1},
             {flags.data + offset, nullptr, 1, count, 0, 0, 0, false});
  return static_cast<double>(total);
}

// Copies out the values whose mask is set, and says whether they fill the target exactly.
Value select_cells(const Call& call) {
  const size_t count = call[0].count();
  return with_cell_type(call[1].count(), [&]<class T>(T) {
    const Cells<T> values(call[2], count), target(call[4], 0);
    const Cells<uint8_t> mask(call[3], count);
    const T* __restrict from = values.data;
    T* __restrict to = target.data;
    const size_t room = target.memory.size / sizeof(T);
    size_t cell = 0, selected = 0;
    for (; cell < count && selected < room; ++cell) {
      to[selected] = from[cell];  // Writing every value avoids a branch.
      selected += mask.data[cell] != 0;
    }
    return selected == room && std::all_of(mask.data + cell, mask.data + count, std::logical_not<>());
  });
}

}  // namespace

Exports gather_exports() {
  return {{"gatherCells", gather_cells}, {"countFlags", count_flags}, {"selectCells", select_cells}};
}

}  // namespace tilewise
