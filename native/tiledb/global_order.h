// Sorts the cells of a sparse array into its global order, which is by tile and then within the tile.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "bridge/value.h"

namespace tilewise::tiledb {

// The coordinates of some rows on one dimension of integers or times.
struct Coordinates {
  const std::byte* data;
  size_t item_size;
  // The inclusive bounds of the domain, as the bits of the dimension's own type.
  uint64_t low, high;
  // The extent of a tile, or 0 if the dimension is not divided.
  uint64_t tile;
};

// Whether the last dimension varies slowest among the tiles, and among the cells of a tile.
struct ColumnMajor {
  bool tiles, cells;
};

// The rows' numbers in global order, as 64-bit integers. Rows with equal coordinates keep their order. There
// is no result if a coordinate lies outside the domain. The sort takes 16 bytes for each row.
std::optional<Bytes> sort_in_global_order(const std::vector<Coordinates>& dimensions, size_t rows,
                                          ColumnMajor column_major);

}  // namespace tilewise::tiledb
