// Works out which parts of a grid some positions fall in, and takes the rows at those positions.
#include <algorithm>
#include <cstring>
#include <map>
#include <numeric>

#include "bridge/exports.h"
#include "memory/pool.h"
#include "memory/registry.h"
#include "routines/axis_parts.h"

namespace tilewise {
namespace {

// Points in a grid. Each axis has an array of int64 positions.
struct Points {
  Points(const Value& point_count, const Value& memories, const Value& boundaries)
      : count(point_count.count()) {
    for (const Value& memory : memories.list()) {
      axes.emplace_back(read_extents(boundaries.at(axes.size())));
      positions.emplace_back(memory, count);
    }
  }

  // The row-major number of the part that a point falls in, and of its cell in that part. Both are -1 for a
  // point outside the grid.
  [[gnu::always_inline]] std::pair<int64_t, int64_t> locate(size_t point) const {
    int64_t part = 0, cell = 0;
    for (size_t axis = 0; axis < axes.size(); ++axis) {
      const AxisParts& along = axes[axis];
      const int64_t position = positions[axis].data[point];
      if (!along.holds(position)) return {-1, -1};
      const size_t own = along.find(position);
      part = part * static_cast<int64_t>(along.count()) + static_cast<int64_t>(own);
      cell = cell * along.length(own) + position - along.start(own);
    }
    return {part, cell};
  }

  size_t count;
  std::vector<AxisParts> axes;
  std::vector<Cells<int64_t>> positions;
};

Value list_of(const Extents& extents) {
  Value::List list;
  for (const int64_t item : extents) list.emplace_back(static_cast<double>(item));
  return list;
}

// For each part of a grid that some points fall in, the bounding box and the number of those points.
Value bound_positions(const Call& call) {
  const Points points(call[0], call[1], call[2]);
  const size_t rank = points.axes.size();
  struct Bounds {
    int64_t part;
    Extents start, stop;
    size_t count = 0;
  };
  std::map<int64_t, Bounds> touched;
  // A grid may have too many parts to list, so this holds just the last one seen for each remainder.
  constexpr size_t kRecent = 4096;
  std::vector<Bounds*> recent(kRecent);
  for (size_t point = 0; point < points.count; ++point) {
    const int64_t part = points.locate(point).first;
    if (part < 0) continue;
    Bounds*& bounds = recent[static_cast<size_t>(part) % kRecent];
    if (bounds == nullptr || bounds->part != part)
      bounds = &touched.try_emplace(part, part, Extents(rank, INT64_MAX), Extents(rank, 0)).first->second;
    ++bounds->count;
    for (size_t axis = 0; axis < rank; ++axis) {
      const int64_t position = points.positions[axis].data[point];
      if (position < bounds->start[axis]) bounds->start[axis] = position;
      if (position >= bounds->stop[axis]) bounds->stop[axis] = position + 1;
    }
  }
  Value::List boxes;
  for (const auto& [part, bounds] : touched) {
    boxes.emplace_back(
        Value::List{list_of(bounds.start), list_of(bounds.stop), static_cast<double>(bounds.count)});
  }
  return boxes;
}

// Copies the rows of each column part by part, by the position that each row has. Those of a part stay in
// their order, and those outside the grid come last.
Value sort_by_parts(const Call& call) {
  const size_t count = call[0].count();
  const Cells<int64_t> positions(call[1], count);
  const AxisParts parts(read_extents(call[2]));
  const Bytes memory = acquire_buffer(count * sizeof(uint32_t));
  auto* const part_of = reinterpret_cast<uint32_t*>(memory.data);
  std::vector<size_t> starts(parts.count() + 1);
  for (size_t row = 0; row < count; ++row) {
    const int64_t position = positions.data[row];
    part_of[row] = static_cast<uint32_t>(parts.holds(position) ? parts.find(position) : parts.count());
    ++starts[part_of[row]];
  }
  std::exclusive_scan(starts.begin(), starts.end(), starts.begin(), size_t{0});
  for (const Value& column : call[3].list()) {
    const size_t row_bytes = column["rowBytes"].count();
    const Cells<uint8_t> source(column["source"], count * row_bytes),
        target(column["target"], count * row_bytes);
    std::vector<size_t> next = starts;
    for (size_t row = 0; row < count; ++row)
      copy_bytes(target.data + next[part_of[row]]++ * row_bytes, source.data + row * row_bytes, row_bytes);
  }
  return {};
}

// Copies the row at each point out of a grid of blocks. A point in a block that is absent is passed over.
Value gather_rows(const Call& call) {
  const Points points(call[0], call[1], call[2]["boundaries"]);
  const size_t row_bytes = call[3].count();
  const Cells<uint8_t> target(call[4], points.count * row_bytes);
  std::vector<Bytes> blocks;
  for (const Value& block : call[2]["blocks"].list())
    blocks.push_back(block.absent() ? Bytes{} : memory_of(block));

  // The rows of a batch are all asked for before any is copied, so that the waits for memory overlap.
  constexpr size_t kBatch = 64;
  const std::byte* rows[kBatch];
  for (size_t first = 0; first < points.count; first += kBatch) {
    const size_t count = std::min(kBatch, points.count - first);
    for (size_t row = 0; row < count; ++row) {
      const auto [part, cell] = points.locate(first + row);
      const Bytes& block = blocks.at(static_cast<size_t>(part));
      const size_t offset = static_cast<size_t>(cell) * row_bytes;
      require(block.data == nullptr || offset + row_bytes <= block.size, "a row inside its block");
      rows[row] = block.data == nullptr ? nullptr : block.data + offset;
      __builtin_prefetch(rows[row]);
    }
    for (size_t row = 0; row < count; ++row) {
      if (rows[row] != nullptr) copy_bytes(target.data + (first + row) * row_bytes, rows[row], row_bytes);
    }
  }
  return {};
}

}  // namespace

Exports position_exports() {
  return {{"boundPositions", bound_positions}, {"sortByParts", sort_by_parts}, {"gatherRows", gather_rows}};
}

}  // namespace tilewise
