// Two ways to spare a row the radix sort: for rows that are short, and for rows whose lowest keys are all
// that is wanted.
#pragma once

#include <algorithm>
#include <vector>

#include "kernels/catalog.h"
#include "routines/radix_sort.h"

namespace tilewise {

constexpr size_t kLongestNetworkRow = 64;

// Sorts rows of keys by Batcher's odd-even merge, which has no branch that depends on them. Several rows go
// together, one in each lane of the vector loops.
inline void sort_by_network(uint64_t* keys, size_t rows, size_t length) {
  std::vector<std::pair<size_t, size_t>> pairs;
  for (size_t run = 1; run < length; run *= 2) {
    for (size_t gap = run; gap >= 1; gap /= 2) {
      for (size_t low = 0; low + gap < length; ++low) {
        const bool is_in_one_merge = low / (2 * run) == (low + gap) / (2 * run);
        if (is_in_one_merge && low / gap % 2 == (gap == run ? 0 : 1)) pairs.emplace_back(low, low + gap);
      }
    }
  }
  constexpr size_t kLanes = 64;
  const Loop minimum = find_kernel("minimum:uint64").loop, maximum = find_kernel("maximum:uint64").loop;
  alignas(64) uint64_t memory[kLongestNetworkRow + 2][kLanes];
  std::vector<uint64_t*> ranks(memory, memory + length);
  uint64_t* spares[] = {memory[length], memory[length + 1]};
  for (size_t first = 0; first < rows; first += kLanes) {
    const size_t lanes = std::min(kLanes, rows - first);
    uint64_t* const own = keys + first * length;
    for (size_t lane = 0; lane < lanes; ++lane) {
      for (size_t rank = 0; rank < length; ++rank) ranks[rank][lane] = own[lane * length + rank];
    }
    for (const auto& [low, high] : pairs) {
      const void* const both[] = {ranks[low], ranks[high]};
      minimum(spares[0], both, lanes);
      maximum(spares[1], both, lanes);
      std::swap(ranks[low], spares[0]);
      std::swap(ranks[high], spares[1]);
    }
    for (size_t lane = 0; lane < lanes; ++lane) {
      for (size_t rank = 0; rank < length; ++rank) own[lane * length + rank] = ranks[rank][lane];
    }
  }
}

// Puts the lowest `stop_wanted` keys of a row in order, and overwrites the rest. The front of the row holds
// the best so far, and a later key is looked at further only if it is below the worst of those.
template <bool kHasValues>
void select_lowest(Sorter<kHasValues> sorter, size_t length) {
  const size_t wanted = sorter.stop_wanted;
  // A few are kept in order all along. More are sorted whenever as many again have been found.
  const size_t room = wanted < Sorter<kHasValues>::kFew ? wanted + 1 : 2 * wanted;
  sorter.first_wanted = 0;
  sorter.sort(0, wanted);
  uint64_t worst = sorter.keys[wanted - 1];
  size_t held = wanted;
  for (size_t cell = wanted; cell < length; ++cell) {
    if (sorter.keys[cell] >= worst) continue;
    sorter.keys[held] = sorter.keys[cell];
    if constexpr (kHasValues) sorter.values[held] = sorter.values[cell];
    if (++held < room) continue;
    sorter.sort(0, held);
    held = wanted;
    worst = sorter.keys[wanted - 1];
  }
  sorter.sort(0, held);
}

}  // namespace tilewise
