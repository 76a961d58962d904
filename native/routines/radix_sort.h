// The radix sort of unsigned 64-bit keys, each of which may carry a value.
#pragma once

#include <algorithm>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <numeric>

namespace tilewise {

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

}  // namespace tilewise
