// Sorting and searching. Every dtype comes here as unsigned 64-bit keys that have its order.
#include <functional>
#include <random>

#include "bridge/exports.h"
#include "memory/pool.h"
#include "memory/registry.h"
#include "routines/short_sorts.h"

namespace tilewise {
namespace {

template <bool kHasValues>
void sort_row(const Sorter<kHasValues>& sorter, size_t length) {
  // With more wanted than one key in this many, too many would pass for selection to pay.
  constexpr size_t kLeastKeysPerWanted = 32;
  if (sorter.stop_wanted > 0 && sorter.stop_wanted * kLeastKeysPerWanted <= length)
    return select_lowest(sorter, length);
  sorter.sort(0, length);
}

Value sort_rows(const Call& call) {
  const size_t rows = call[0].count(), length = call[1].count();
  require(rows <= UINT32_MAX && length <= UINT32_MAX, "rows of a block's size");
  const bool has_values = !call[5].absent();
  const Cells<uint64_t> keys(call[4], rows * length), values(call[has_values ? 5 : 4], rows * length);
  if (!has_values && length <= kLongestNetworkRow) {
    sort_by_network(keys.data, rows, length);
    return {};
  }
  const Bytes memory = acquire_buffer(length * sizeof(uint64_t) * (has_values ? 2 : 1));
  auto* spare = reinterpret_cast<uint64_t*>(memory.data);
  const size_t first = call[2].count(), stop = call[3].count();
  for (size_t row = 0; row < rows; ++row) {
    uint64_t* own = keys.data + row * length;
    if (has_values) {
      sort_row<true>({own, values.data + row * length, spare, spare + length, first, stop}, length);
    } else {
      sort_row<false>({own, nullptr, spare, nullptr, first, stop}, length);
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

// One key from each `spacing` neighbours. A seeded generator picks which, so that no pattern in the data can
// mislead.
Value sample_keys(const Call& call) {
  const size_t offset = call[1].count(), count = call[2].count(), spacing = call[3].count();
  require(spacing > 0, "a spacing between the samples");
  const Cells<uint64_t> keys(call[0], offset + count);
  std::minstd_rand random(static_cast<uint32_t>(call[4].count() * 0x9e3779b9 + offset));
  std::vector<uint64_t> samples;
  for (size_t first = 0; first < count; first += spacing) {
    if (const size_t cell = first + random() % spacing; cell < count)
      samples.push_back(keys.data[offset + cell]);
  }
  return Bytes::copy_of(samples.data(), samples.size() * sizeof(uint64_t));
}

// Counts the keys between each edge and the next, and moves those of the classes to keep to the front.
Value classify_keys(const Call& call) {
  const size_t offset = call[1].count(), count = call[2].count();
  const size_t edge_count = call[3].bytes().size / sizeof(uint64_t);
  require(edge_count > 0, "edges between the classes");
  const Cells<uint64_t> all_keys(call[0], offset + count), edges(call[3], edge_count);
  const Cells<uint8_t> is_kept(call[4], edge_count + 1);
  uint64_t* const keys = all_keys.data + offset;
  std::vector<size_t> counts(edge_count + 1);
  constexpr size_t kBatch = 1024;
  uint64_t classes[kBatch];
  size_t kept = 0;
  for (size_t first = 0; first < count; first += kBatch) {
    const size_t size = std::min(kBatch, count - first);
    std::copy_n(keys + first, size, classes);
    search_all(edges.data, edge_count, classes, size, std::less_equal<>());
    for (size_t cell = 0; cell < size; ++cell) {
      ++counts[classes[cell]];
      keys[kept] = keys[first + cell];  // Writing every key avoids a branch.
      kept += is_kept.data[classes[cell]] != 0;
    }
  }
  Value::List list;
  for (const size_t total : counts) list.emplace_back(static_cast<double>(total));
  return list;
}

}  // namespace

Exports sort_exports() {
  return {{"sortRows", sort_rows},
          {"searchKeys", search_keys},
          {"sampleKeys", sample_keys},
          {"classifyKeys", classify_keys}};
}

}  // namespace tilewise
