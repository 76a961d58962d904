// Takes cells out of a box: by their positions, or by a mask.
#include <algorithm>
#include <cstring>
#include <map>

#include "bridge/exports.h"
#include "kernels/strided.h"
#include "memory/registry.h"

namespace tilewise {
namespace {

// The `Lookup` of src/array/routines/gather-plan.ts.
struct Lookup {
  StridedBuffer positions;
  uint64_t start, length;
  int64_t stride;
};

// Copies to each cell of a target the cell of a source that the lookups name, a row at a time.
template <class T>
class Gatherer {
 public:
  explicit Gatherer(const Call& call)
      : shape_(read_extents(call[0])),
        target_(StridedBuffer::read(call[2])),
        source_(StridedBuffer::read(call[3])) {
    require(!shape_.empty(), "an axis to walk");
    target_.require_room(shape_, sizeof(T));
    double reach = 0;
    for (const Value& item : call[4].list()) {
      const Lookup& lookup =
          lookups_.emplace_back(Lookup{StridedBuffer::read(item["positions"]), item["start"].count(),
                                       item["length"].count(), static_cast<int64_t>(item["stride"].count())});
      lookup.positions.require_room(shape_, sizeof(int64_t));
      require(lookup.length > 0, "a source that holds cells");
      reach += static_cast<double>(lookup.length - 1) * static_cast<double>(lookup.stride);
      rows_.push_back(reinterpret_cast<const uint64_t*>(lookup.positions.memory.data) +
                      lookup.positions.offset);
    }
    source_.require_room(shape_, sizeof(T), reach);
    while (last_ > 0 && shape_[last_] == 1) --last_;
    for (const Lookup& lookup : lookups_) moves_whole_rows_ &= lookup.positions.strides[last_] == 0;
  }

  void run() {
    walk_from(0, reinterpret_cast<T*>(target_.memory.data) + target_.offset,
              reinterpret_cast<const T*>(source_.memory.data) + source_.offset);
  }

 private:
  void walk_from(size_t axis, T* target, const T* source) {
    if (axis == last_) return copy_row(target, source);
    for (int64_t index = 0; index < shape_[axis]; ++index) {
      walk_from(axis + 1, target + index * target_.strides[axis], source + index * source_.strides[axis]);
      advance(axis, 1);
    }
    advance(axis, -shape_[axis]);
  }

  void advance(size_t axis, int64_t distance) {
    for (size_t index = 0; index < rows_.size(); ++index)
      rows_[index] += distance * lookups_[index].positions.strides[axis];
  }

  // The offset in the source of a cell of the present row. It is negative if the source does not hold the
  // cell.
  int64_t offset_at(int64_t column) const {
    int64_t offset = 0;
    for (size_t index = 0; index < rows_.size(); ++index) {
      const Lookup& lookup = lookups_[index];
      const uint64_t place = rows_[index][column * lookup.positions.strides[last_]] - lookup.start;
      if (place >= lookup.length) return -1;
      offset += static_cast<int64_t>(place) * lookup.stride;
    }
    return offset;
  }

  void copy_row(T* target, const T* source) const {
    const int64_t length = shape_[last_], to = target_.strides[last_], from = source_.strides[last_];
    if (moves_whole_rows_) {
      const int64_t offset = offset_at(0);
      if (offset < 0) return;
      if (to == 1 && from == 1) {
        std::copy_n(source + offset, length, target);
        return;
      }
      for (int64_t column = 0; column < length; ++column)
        target[column * to] = source[offset + column * from];
      return;
    }
    for (int64_t column = 0; column < length; ++column) {
      if (const int64_t offset = offset_at(column); offset >= 0)
        target[column * to] = source[offset + column * from];
    }
  }

  const Extents shape_;
  const StridedBuffer target_, source_;
  std::vector<Lookup> lookups_;
  std::vector<const uint64_t*> rows_;  // Each lookup's positions for the current row.
  // The last axis that is longer than 1, along which rows run.
  size_t last_ = shape_.size() - 1;
  bool moves_whole_rows_ = true;
};

Value gather_cells(const Call& call) {
  with_cell_type(call[1].count(), [&call]<class T>(T) { Gatherer<T>(call).run(); });
  return {};
}

Value list_of(const Extents& extents) {
  Value::List list;
  for (const int64_t item : extents) list.emplace_back(static_cast<double>(item));
  return list;
}

// For each part of a grid that some points fall in, the bounding box of those points.
Value bound_positions(const Call& call) {
  const size_t count = call[0].count();
  std::vector<Cells<int64_t>> positions;
  std::vector<Extents> boundaries;
  for (const Value& memory : call[1].list()) {
    boundaries.push_back(read_extents(call[2].at(positions.size())));
    require(boundaries.back().size() > 1 && std::ranges::is_sorted(boundaries.back()),
            "boundaries that rise");
    positions.emplace_back(memory, count);
  }
  struct Bounds {
    Extents start, stop;
  };
  std::map<int64_t, Bounds> touched;
  std::vector<size_t> parts(boundaries.size());
  auto last = touched.end();
  for (size_t cell = 0; cell < count; ++cell) {
    int64_t part = 0;
    for (size_t axis = 0; axis < boundaries.size() && part >= 0; ++axis) {
      const Extents& along = boundaries[axis];
      const int64_t position = positions[axis].data[cell];
      if (position < along.front() || position >= along.back()) {
        part = -1;
        break;
      }
      if (position < along[parts[axis]] || position >= along[parts[axis] + 1])
        parts[axis] = static_cast<size_t>(std::ranges::upper_bound(along, position) - along.begin() - 1);
      part = part * static_cast<int64_t>(along.size() - 1) + static_cast<int64_t>(parts[axis]);
    }
    if (part < 0) continue;
    if (last == touched.end() || last->first != part) last = touched.try_emplace(part).first;
    auto& [start, stop] = last->second;
    if (start.empty()) {
      start.assign(boundaries.size(), INT64_MAX);
      stop.assign(boundaries.size(), 0);
    }
    for (size_t axis = 0; axis < boundaries.size(); ++axis) {
      start[axis] = std::min(start[axis], positions[axis].data[cell]);
      stop[axis] = std::max(stop[axis], positions[axis].data[cell] + 1);
    }
  }
  Value::List boxes;
  for (const auto& [part, bounds] : touched)
    boxes.emplace_back(Value::List{list_of(bounds.start), list_of(bounds.stop)});
  return boxes;
}

// Moves the values whose mask is set to the front, and counts them.
Value select_cells(const Call& call) {
  const size_t count = call[0].count();
  return with_cell_type(call[1].count(), [&]<class T>(T) {
    const Cells<T> values(call[2], count);
    const Cells<uint8_t> mask(call[3], count);
    size_t selected = 0;
    for (size_t cell = 0; cell < count; ++cell) {
      values.data[selected] = values.data[cell];  // Writing every value avoids a branch.
      selected += mask.data[cell] != 0;
    }
    return static_cast<double>(selected);
  });
}

}  // namespace

Exports gather_exports() {
  return {{"gatherCells", gather_cells}, {"boundPositions", bound_positions}, {"selectCells", select_cells}};
}

}  // namespace tilewise
