#include "kernels/block_grid.h"

#include <algorithm>

#include "memory/registry.h"

namespace tilewise {

BlockGrid::BlockGrid(const Value& grid, size_t item_size)
    : blocks_(grid["blocks"].list()), item_size_(item_size) {
  for (const Value& positions : grid["cuts"].list()) cuts_.push_back(read_extents(positions));
}

std::optional<Span> BlockGrid::find(const Box& box) const {
  const Box touched = touched_by(box);
  if (std::ranges::any_of(touched.shape, [](int64_t count) { return count > 1; })) return std::nullopt;
  return span_at(touched.start, box.start);
}

void BlockGrid::copy(const Box& box, const Span& target) const {
  const Box touched = touched_by(box);
  Extents index(cuts_.size());
  do {
    Extents place = touched.start;
    Box part = box;
    Span to = target;
    for (size_t axis = 0; axis < cuts_.size(); ++axis) {
      const auto cut = cuts_[axis].begin() + (place[axis] += index[axis]);
      part.start[axis] = std::max(box.start[axis], cut[0]);
      part.shape[axis] = std::min(box.start[axis] + box.shape[axis], cut[1]) - part.start[axis];
      to.offset += (part.start[axis] - box.start[axis]) * target.strides.at(axis);
    }
    if (std::ranges::count(part.shape, 0) == 0)
      copy_box(part.shape, item_size_, to, span_at(place, part.start));
  } while (step_index(index, touched.shape));
}

Box BlockGrid::touched_by(const Box& box) const {
  require(box.start.size() == cuts_.size() && box.shape.size() == cuts_.size(), "a box of this grid");
  Box touched;
  for (size_t axis = 0; axis < cuts_.size(); ++axis) {
    const Extents& cuts = cuts_[axis];
    const auto first = std::ranges::upper_bound(cuts, box.start[axis]);
    const auto last = std::ranges::lower_bound(cuts, box.start[axis] + box.shape[axis]);
    require(first != cuts.begin() && first <= last && last != cuts.end(), "a box inside its blocks");
    touched.start.push_back(first - cuts.begin() - 1);
    touched.shape.push_back(last - first + 1);
  }
  return touched;
}

Span BlockGrid::span_at(const Extents& place, const Extents& position) const {
  Span span{{}, 0, Extents(cuts_.size())};
  int64_t cells = 1, blocks = 1, number = 0;
  for (size_t axis = cuts_.size(); axis-- > 0;) {
    const auto cut = cuts_[axis].begin() + place[axis];
    span.strides[axis] = cells;
    span.offset += (position[axis] - cut[0]) * cells;
    cells *= cut[1] - cut[0];
    number += place[axis] * blocks;
    blocks *= std::ssize(cuts_[axis]) - 1;
  }
  require(blocks == std::ssize(blocks_), "a block for each part of the grid");
  span.memory = memory_of(blocks_[static_cast<size_t>(number)]);
  return span;
}

}  // namespace tilewise
