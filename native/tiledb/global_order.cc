// A row's key is a string of bits: the index of its tile on each dimension, in the tile order, and then its
// place within that tile on each dimension, in the cell order. Each of those fields has only the bits that
// these rows need. With tiles of 10 x 10 from the origin, and rows that span 40 x 40 cells, the row at
// (23, 7) has the tile (2, 0) and the place (3, 7), and so the key 10 00 0011 0111.
//
// What is sorted is one 64-bit word for each row, with the first bits of its key above its number. If the key
// is too long for that, rows that tie are sorted again by its next bits, and so on.
#include "tiledb/global_order.h"

#include <algorithm>
#include <bit>
#include <cstring>
#include <numeric>

#include "memory/pool.h"
#include "memory/registry.h"
#include "routines/radix_sort.h"

namespace tilewise::tiledb {
namespace {

constexpr int kWordBits = 64;

int bits_for(uint64_t largest) { return static_cast<int>(std::bit_width(largest)); }

// A row's distance from the start of the domain. Unsigned arithmetic makes it right for signed types too.
template <class Unsigned>
uint64_t offset_of(const Coordinates& dimension, size_t row) {
  Unsigned coordinate;
  std::memcpy(&coordinate, dimension.data + row * sizeof(Unsigned), sizeof(Unsigned));
  return static_cast<Unsigned>(coordinate - dimension.low);
}

// The least and the greatest offset of some rows on one dimension.
struct Span {
  uint64_t least, greatest;
};

// The span of the rows, unless one of them lies outside the domain.
std::optional<Span> span_of(const Coordinates& dimension, size_t rows) {
  return with_integer_type(dimension.item_size, [&]<class Unsigned>(Unsigned) -> std::optional<Span> {
    Span span{UINT64_MAX, 0};
    for (size_t row = 0; row < rows; ++row) {
      const uint64_t offset = offset_of<Unsigned>(dimension, row);
      span = {std::min(span.least, offset), std::max(span.greatest, offset)};
    }
    if (span.greatest > static_cast<Unsigned>(dimension.high - dimension.low)) return std::nullopt;
    return span;
  });
}

// Some bits of a key, all from one dimension.
struct Field {
  enum Kind { kTileIndex, kPlaceInTile, kOffset };

  const Coordinates* dimension;
  Kind kind;
  uint64_t least;  // This is subtracted from each value.
  int bits;
  int skipped_bits = 0;  // So many low bits of the value belong to later words.

  uint64_t bits_of(uint64_t offset) const {
    const uint64_t value = kind == kTileIndex     ? offset / dimension->tile
                           : kind == kPlaceInTile ? offset % dimension->tile
                                                  : offset;
    return ((value - least) >> skipped_bits) & (UINT64_MAX >> (kWordBits - bits));
  }
};

using Fields = std::vector<Field>;

// The fields of the key, the most significant first. A dimension on which all the rows are in one tile needs
// no tile index, and its offsets serve as places.
Fields fields_of_key(const std::vector<Coordinates>& dimensions, const std::vector<Span>& spans,
                     ColumnMajor column_major) {
  Fields tiles, places;
  for (size_t axis = 0; axis < dimensions.size(); ++axis) {
    const Coordinates& dimension = dimensions[axis];
    const auto [least, greatest] = spans[axis];
    const uint64_t tile = dimension.tile;
    if (tile != 0 && least / tile != greatest / tile) {
      tiles.push_back(
          {&dimension, Field::kTileIndex, least / tile, bits_for(greatest / tile - least / tile)});
      places.push_back({&dimension, Field::kPlaceInTile, 0, bits_for(tile - 1)});
    } else {
      places.push_back({&dimension, Field::kOffset, least, bits_for(greatest - least)});
    }
  }
  if (column_major.tiles) std::reverse(tiles.begin(), tiles.end());
  if (column_major.cells) std::reverse(places.begin(), places.end());
  tiles.insert(tiles.end(), places.begin(), places.end());
  return tiles;
}

// Cuts a key into parts of up to `part_bits`. A field that does not fit one part goes on in the next.
std::vector<Fields> cut_key(const Fields& key, int part_bits) {
  std::vector<Fields> parts;
  int room = 0;
  for (const Field& field : key) {
    for (int left = field.bits; left > 0;) {
      if (room == 0) {
        parts.emplace_back();
        room = part_bits;
      }
      const int taken = std::min(left, room);
      left -= taken;
      room -= taken;
      parts.back().push_back({field.dimension, field.kind, field.least, taken, left});
    }
  }
  return parts;
}

struct RowSorter {
  std::vector<Fields> parts;
  int row_bits;
  uint64_t *words, *spare;

  uint64_t row_in(uint64_t word) const { return word & ((uint64_t{1} << row_bits) - 1); }

  // Puts one part of each row's key above the row's number.
  void add_keys(const Fields& part, size_t start, size_t stop) const {
    int shift = kWordBits;
    for (const Field field : part) {
      shift -= field.bits;
      with_integer_type(field.dimension->item_size, [&]<class Unsigned>(Unsigned) {
        for (size_t place = start; place < stop; ++place)
          words[place] |= field.bits_of(offset_of<Unsigned>(*field.dimension, row_in(words[place]))) << shift;
      });
    }
  }

  // Sorts a range of rows' numbers, whose keys agree in all the parts before `part`.
  void sort(size_t part, size_t start, size_t stop) const {
    if (part == parts.size() || stop - start < 2) return;
    add_keys(parts[part], start, stop);
    Sorter<false>{words, nullptr, spare, nullptr, start, stop}.sort(start, stop);
    for (size_t first = start; first < stop;) {
      const uint64_t key = words[first] >> row_bits;
      size_t end = first;
      for (; end < stop && words[end] >> row_bits == key; ++end) words[end] = row_in(words[end]);
      sort(part + 1, first, end);
      first = end;
    }
  }
};

}  // namespace

std::optional<Bytes> sort_in_global_order(const std::vector<Coordinates>& dimensions, size_t rows,
                                          ColumnMajor column_major) {
  require(rows > 0 && rows <= UINT32_MAX, "a number of rows that fits 32 bits");
  std::vector<Span> spans;
  for (const Coordinates& dimension : dimensions) {
    const auto span = span_of(dimension, rows);
    if (!span) return std::nullopt;
    spans.push_back(*span);
  }
  const Bytes order = acquire_buffer(rows * sizeof(uint64_t)), spare = acquire_buffer(order.size);
  const int row_bits = bits_for(rows - 1);
  const RowSorter sorter{cut_key(fields_of_key(dimensions, spans, column_major), kWordBits - row_bits),
                         row_bits, reinterpret_cast<uint64_t*>(order.data),
                         reinterpret_cast<uint64_t*>(spare.data)};
  std::iota(sorter.words, sorter.words + rows, uint64_t{0});
  sorter.sort(0, 0, rows);
  return order;
}

}  // namespace tilewise::tiledb
