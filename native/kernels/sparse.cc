// Makes dense cells of nullable and sparse ones.
#include <cstring>

#include "bridge/exports.h"
#include "kernels/nulls.h"
#include "memory/registry.h"

namespace tilewise {
namespace {

Bytes holding(const Value& value, size_t size) { return Cells<std::byte>(value, size).memory; }

Value fill_nulls_in(const Call& call) {
  fill_nulls(memory_of(call[0]), memory_of(call[1]), call[2].count(), call[3].bytes());
  return {};
}

// Puts values at their coordinates in a dense box. It returns false if two values have one position.
Value scatter_cells(const Call& call) {
  const size_t count = call[0].count(), item_size = call[1].count();
  const Bytes seen = memory_of(call[3]);
  const Bytes target = holding(call[2], seen.size * item_size), values = holding(call[4], count * item_size);
  std::vector<uint64_t> positions(count);
  for (const Value& axis : call[5].list()) {
    const size_t size = axis["itemSize"].count();
    require(size > 0 && size <= sizeof(uint64_t), "coordinates of up to 8 bytes");
    const Bytes coordinates = holding(axis["memory"], count * size);
    // The distance from the origin is the same whether or not the type is signed, if taken in its own width.
    const uint64_t origin = axis["origin"].bits(), stride = axis["stride"].count(),
                   mask = ~uint64_t{0} >> (64 - 8 * size);
    for (size_t cell = 0; cell < count; ++cell) {
      uint64_t coordinate = 0;
      std::memcpy(&coordinate, coordinates.data + cell * size, size);
      positions[cell] += ((coordinate - origin) & mask) * stride;
    }
  }
  for (size_t cell = 0; cell < count; ++cell) {
    if (positions[cell] >= seen.size) throw Failure("STORAGE", "a cell lies outside the range that was read");
    if (std::exchange(seen.data[positions[cell]], std::byte{1}) != std::byte{0}) return false;
    std::memcpy(target.data + positions[cell] * item_size, values.data + cell * item_size, item_size);
  }
  return true;
}

}  // namespace

void fill_nulls(const Bytes& values, const Bytes& validity, size_t count, const Bytes& fill) {
  require(fill.size > 0 && values.size / fill.size >= count && validity.size >= count, "room for every cell");
  with_cell_type(fill.size, [&]<class Cell>(Cell) {
    for (size_t cell = 0; cell < count; ++cell) {
      if (validity.data[cell] == std::byte{0})
        std::memcpy(values.data + cell * sizeof(Cell), fill.data, sizeof(Cell));
    }
  });
}

Exports sparse_exports() { return {{"fillNulls", fill_nulls_in}, {"scatterCells", scatter_cells}}; }

}  // namespace tilewise
