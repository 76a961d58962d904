// An array whose cells lie in a grid of row-major blocks.
#pragma once

#include <optional>

#include "kernels/strided.h"

namespace tilewise {

class BlockGrid {
 public:
  // `grid` is the `BlockGrid` of src/core/addon-types.ts, and must outlive this.
  BlockGrid(const Value& grid, size_t item_size);

  // Where a box's cells are, if one block holds them all.
  std::optional<Span> find(const Box& box) const;

  void copy(const Box& box, const Span& target) const;

 private:
  // The blocks that a box reaches into, by their places in the grid.
  Box touched_by(const Box& box) const;

  // The cells of a block, from a position in it on.
  Span span_at(const Extents& place, const Extents& position) const;

  const Value::List& blocks_;
  const size_t item_size_;
  std::vector<Extents> cuts_;
};

}  // namespace tilewise
