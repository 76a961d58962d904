#include "pipeline/block_grid.h"

#include <algorithm>

#include "memory/registry.h"

namespace tilewise {

Grid::Grid(const Value& boundaries) {
  for (const Value& positions : boundaries.list()) {
    boundaries_.push_back(read_extents(positions));
    require(boundaries_.back().size() > 1, "both ends of each axis");
  }
}

Extents Grid::counts() const {
  Extents counts;
  for (const Extents& positions : boundaries_) counts.push_back(std::ssize(positions) - 1);
  return counts;
}

Box Grid::box_at(const Extents& index) const {
  Box box{Extents(index.size()), Extents(index.size())};
  for (size_t axis = 0; axis < index.size(); ++axis) {
    const auto part = static_cast<size_t>(index[axis]);
    box.start[axis] = boundaries_.at(axis).at(part);
    box.shape[axis] = boundaries_[axis].at(part + 1) - box.start[axis];
  }
  return box;
}

Box Grid::touched_by(const Box& box) const {
  require(box.start.size() == boundaries_.size() && box.shape.size() == boundaries_.size(),
          "a box of this grid");
  Box touched;
  for (size_t axis = 0; axis < boundaries_.size(); ++axis) {
    const Extents& positions = boundaries_[axis];
    const auto first = std::ranges::upper_bound(positions, box.start[axis]);
    const auto last = std::ranges::lower_bound(positions, box.start[axis] + box.shape[axis]);
    require(first != positions.begin() && first <= last && last != positions.end(), "a box inside its grid");
    touched.start.push_back(first - positions.begin() - 1);
    touched.shape.push_back(last - first + 1);
  }
  return touched;
}

BlockGrid::BlockGrid(const Value& description, size_t item_size)
    : grid_(description["boundaries"]),
      counts_(grid_.counts()),
      blocks_(description["blocks"].list()),
      item_size_(item_size) {
  require(cell_count(counts_) == blocks_.size(), "a block for each part of the grid");
}

std::optional<StridedBuffer> BlockGrid::find(const Box& box) const {
  const Box touched = grid_.touched_by(box);
  if (cell_count(touched.shape) > 1) return std::nullopt;
  return cells_from(touched.start, box.start);
}

void BlockGrid::copy(const Box& box, const StridedBuffer& target) const {
  const Box touched = grid_.touched_by(box);
  Extents among_touched(counts_.size());
  do {
    Extents index = touched.start;
    for (size_t axis = 0; axis < index.size(); ++axis) index[axis] += among_touched[axis];
    const Box part = intersection(grid_.box_at(index), box);
    if (cell_count(part.shape) > 0)
      copy_box(part.shape, item_size_, target.moved(box.start, part.start), cells_from(index, part.start));
  } while (step_index(among_touched, touched.shape));
}

StridedBuffer BlockGrid::cells_from(const Extents& index, const Extents& position) const {
  const Box block = grid_.box_at(index);
  StridedBuffer cells{{}, 0, Extents(index.size())};
  int64_t stride = 1;
  for (size_t axis = index.size(); axis-- > 0;) {
    cells.strides[axis] = stride;
    cells.offset += (position[axis] - block.start[axis]) * stride;
    stride *= block.shape[axis];
  }
  int64_t number = 0;
  for (size_t axis = 0; axis < index.size(); ++axis) number = number * counts_[axis] + index[axis];
  cells.memory = memory_of(blocks_.at(static_cast<size_t>(number)));
  return cells;
}

}  // namespace tilewise
