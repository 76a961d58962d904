// Grids, and arrays whose cells lie in a grid of row-major blocks.
#pragma once

#include <optional>

#include "kernels/strided.h"

namespace tilewise {

// The `Boundaries` of src/core/addon-types.ts.
class Grid {
 public:
  explicit Grid(const Value& boundaries);

  // The number of parts on each axis.
  Extents counts() const;
  // The box of the part that has the given index on each axis.
  Box box_at(const Extents& index) const;
  // The parts that a box reaches into, as a box of their indices.
  Box touched_by(const Box& box) const;

 private:
  std::vector<Extents> boundaries_;
};

// The `BlockGrid` of src/core/addon-types.ts.
class BlockGrid {
 public:
  // `description` must outlive the grid.
  BlockGrid(const Value& description, size_t item_size);

  // Where a box's cells are, if one block holds them all.
  std::optional<StridedBuffer> find(const Box& box) const;

  void copy(const Box& box, const StridedBuffer& target) const;

 private:
  // The cells of the block with the given index, from a position in that block on.
  StridedBuffer cells_from(const Extents& index, const Extents& position) const;

  const Grid grid_;
  const Extents counts_;
  const Value::List& blocks_;
  const size_t item_size_;
};

}  // namespace tilewise
