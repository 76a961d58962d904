// Takes cells out of a box: by their positions, or by a mask.
#include <algorithm>
#include <cstring>
#include <map>

#include "bridge/exports.h"
#include "kernels/strided.h"
#include "memory/registry.h"

namespace tilewise {
namespace {

// The `Lookup` of src/core/addon-types.ts.
struct Lookup {
  Span positions;
  uint64_t start, length;
  int64_t stride;
};

template <class T>
class Gatherer {
 public:
  explicit Gatherer(const Call& call)
      : shape_(read_extents(call[0])),
        target_(Span::read(call[2], shape_, sizeof(T))),
        source_(Span::read(call[3], shape_, sizeof(T))) {
    require(!shape_.empty(), "an axis to walk");
    double reach = 0;
    for (const Value& item : call[4].list()) {
      const Lookup& lookup = lookups_.emplace_back(
          Lookup{Span::read(item["positions"], shape_, sizeof(int64_t)), item["start"].count(),
                 item["length"].count(), static_cast<int64_t>(item["stride"].count())});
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

  // Negative if the source does not hold the cell.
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
      if (to == 1 && from == 1) return void(std::copy_n(source + offset, length, target));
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
  const Span target_, source_;
  std::vector<Lookup> lookups_;
  std::vector<const uint64_t*> rows_;  // Each lookup's positions for the current row.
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

Value survey_positions(const Call& call) {
  const size_t count = call[0].count();
  std::vector<Cells<int64_t>> positions;
  std::vector<Extents> cuts;
  for (const Value& memory : call[1].list()) {
    cuts.push_back(read_extents(call[2].at(positions.size())));
    require(cuts.back().size() > 1 && std::ranges::is_sorted(cuts.back()), "cuts that rise");
    positions.emplace_back(memory, count);
  }
  struct Bounds {
    Extents start, stop;
  };
  std::map<int64_t, Bounds> touched;
  std::vector<size_t> parts(cuts.size());
  auto last = touched.end();
  for (size_t cell = 0; cell < count; ++cell) {
    int64_t part = 0;
    for (size_t axis = 0; axis < cuts.size() && part >= 0; ++axis) {
      const Extents& along = cuts[axis];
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
      start.assign(cuts.size(), INT64_MAX);
      stop.assign(cuts.size(), 0);
    }
    for (size_t axis = 0; axis < cuts.size(); ++axis) {
      start[axis] = std::min(start[axis], positions[axis].data[cell]);
      stop[axis] = std::max(stop[axis], positions[axis].data[cell] + 1);
    }
  }
  Value::List boxes;
  for (const auto& [part, bounds] : touched)
    boxes.emplace_back(Value::List{list_of(bounds.start), list_of(bounds.stop)});
  return boxes;
}

Value select_cells(const Call& call) {
  const size_t count = call[0].count();
  return with_cell_type(call[1].count(), [&]<class T>(T) {
    const Cells<T> values(call[2], count);
    const Cells<uint8_t> mask(call[3], count);
    size_t kept = 0;
    for (size_t cell = 0; cell < count; ++cell) {
      values.data[kept] = values.data[cell];  // Writing each and keeping some needs no branch.
      kept += mask.data[cell] != 0;
    }
    return static_cast<double>(kept);
  });
}

}  // namespace

Exports picking_exports() {
  return {
      {"gatherCells", gather_cells}, {"surveyPositions", survey_positions}, {"selectCells", select_cells}};
}

}  // namespace tilewise
