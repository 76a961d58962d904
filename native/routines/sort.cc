// Sorting and searching. Every dtype comes here as unsigned 64-bit keys that have its order.
#include <algorithm>
#include <bit>
#include <numeric>

#include "bridge/exports.h"
#include "memory/pool.h"
#include "memory/registry.h"

namespace tilewise {
namespace {

// A stable radix sort, from the top. Its digits are cut from the range that the keys really cover, so bits in
// which they all agree cost nothing.
template <bool kHasValues>
struct Sorter {
  // Up to this many cells are sorted by insertion.
  static constexpr size_t kFew = 24;
  // The widest digit, whose counts still fit the first-level cache.
  static constexpr int kMostBits = 11;

  uint64_t *keys, *values;
  uint64_t *spare_keys, *spare_values;
  size_t first_wanted, stop_wanted;  // Only the ranks between these need to end in their places.

  void insertion_sort(size_t start, size_t stop) const {
    for (size_t next = start + 1; next < stop; ++next) {
      const uint64_t key = keys[next];
      if (keys[next - 1] <= key) continue;
      const uint64_t value = kHasValues ? values[next] : 0;
      size_t place = next;
      for (; place > start && keys[place - 1] > key; --place) {
        keys[place] = keys[place - 1];
        if constexpr (kHasValues) values[place] = values[place - 1];
      }
      keys[place] = key;
      if constexpr (kHasValues) values[place] = value;
    }
  }

  void sort(size_t start, size_t stop) const {
    const size_t count = stop - start;
    if (count <= kFew) return insertion_sort(start, stop);
    if (std::is_sorted(keys + start, keys + stop)) return;
    uint64_t lowest = keys[start], highest = lowest;
    for (size_t cell = start; cell < stop; ++cell) {
      lowest = std::min(lowest, keys[cell]);
      highest = std::max(highest, keys[cell]);
    }
    const int bits = std::min(kMostBits, static_cast<int>(std::bit_width(count)));
    const int shift = std::max(0, static_cast<int>(std::bit_width(highest - lowest)) - bits);
    const size_t buckets = ((highest - lowest) >> shift) + 1;

    uint32_t ends[size_t{1} << kMostBits];
    std::fill_n(ends, buckets, 0);
    for (size_t cell = start; cell < stop; ++cell) ++ends[(keys[cell] - lowest) >> shift];
    // Each count becomes its bucket's start, and filling the bucket then moves that on to its end.
    std::exclusive_scan(ends, ends + buckets, ends, uint32_t{0});
    for (size_t cell = start; cell < stop; ++cell) {
      const uint32_t place = ends[(keys[cell] - lowest) >> shift]++;
      spare_keys[place] = keys[cell];
      if constexpr (kHasValues) spare_values[place] = values[cell];
    }
    std::copy_n(spare_keys, count, keys + start);
    if constexpr (kHasValues) std::copy_n(spare_values, count, values + start);
    if (shift == 0) return;

    // Small buckets that lie side by side are finished in one go.
    size_t unfinished = start;
    const auto insert_up_to = [&](size_t end) {
      if (unfinished < stop_wanted && end > first_wanted) insertion_sort(unfinished, end);
    };
    size_t begin = start;
    for (size_t bucket = 0; bucket < buckets && begin < stop_wanted; ++bucket) {
      const size_t end = start + ends[bucket];
      if (end <= first_wanted) {
        unfinished = end;
      } else if (end - begin > kFew) {
        insert_up_to(begin);
        sort(begin, end);
        unfinished = end;
      }
      begin = end;
    }
    insert_up_to(std::min(stop, stop_wanted + kFew));
  }
};

Value sort_rows(const Call& call) {
  const size_t rows = call[0].count(), length = call[1].count();
  require(rows <= UINT32_MAX && length <= UINT32_MAX, "rows of a block's size");
  const bool has_values = !call[5].absent();
  const Cells<uint64_t> keys(call[4], rows * length), values(call[has_values ? 5 : 4], rows * length);
  const Bytes memory = acquire_buffer(length * sizeof(uint64_t) * (has_values ? 2 : 1));
  auto* spare = reinterpret_cast<uint64_t*>(memory.data);
  const size_t first = call[2].count(), stop = call[3].count();
  for (size_t row = 0; row < rows; ++row) {
    uint64_t* own = keys.data + row * length;
    if (has_values) {
      Sorter<true>{own, values.data + row * length, spare, spare + length, first, stop}.sort(0, length);
    } else {
      Sorter<false>{own, nullptr, spare, nullptr, first, stop}.sort(0, length);
    }
  }
  return {};
}

// Takes several keys down the table together and without branches, so that their loads overlap.
template <size_t kLanes, class Precedes>
void search_together(const uint64_t* table, size_t length, uint64_t* keys, Precedes precedes) {
  size_t places[kLanes] = {};
  for (; length > 1; length -= length / 2) {
    const size_t half = length / 2;
#pragma GCC unroll 8
    for (size_t lane = 0; lane < kLanes; ++lane)
      places[lane] += half & -static_cast<size_t>(precedes(table[places[lane] + half - 1], keys[lane]));
  }
  for (size_t lane = 0; lane < kLanes; ++lane)
    keys[lane] = places[lane] + precedes(table[places[lane]], keys[lane]);
}

template <class Precedes>
void search_all(const uint64_t* table, size_t length, uint64_t* keys, size_t count, Precedes precedes) {
  constexpr size_t kLanes = 8;
  size_t cell = 0;
  for (; cell + kLanes <= count; cell += kLanes)
    search_together<kLanes>(table, length, keys + cell, precedes);
  for (; cell < count; ++cell) search_together<1>(table, length, keys + cell, precedes);
}

Value search_keys(const Call& call) {
  const size_t length = call[0].count(), count = call[2].count();
  require(length > 0, "a table that holds keys");
  const Cells<uint64_t> table(call[1], length), keys(call[3], count);
  if (call[4].text() == "right") {
    search_all(table.data, length, keys.data, count, std::less_equal<>());
  } else {
    search_all(table.data, length, keys.data, count, std::less<>());
  }
  return {};
}

}  // namespace

Exports sort_exports() { return {{"sortRows", sort_rows}, {"searchKeys", search_keys}}; }

}  // namespace tilewise
