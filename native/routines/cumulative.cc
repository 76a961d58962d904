// Running sums and products. Cells are taken strictly in order, so blocks do not change the rounding.
#include <algorithm>
#include <functional>

#include "bridge/exports.h"
#include "memory/registry.h"

namespace tilewise {
namespace {

template <class T, class Combine>
void combine_rows(T* __restrict row, const T* __restrict previous, size_t length, Combine combine) {
  // An inner loop of a fixed length lets the compiler use SIMD instructions.
  constexpr size_t kLanes = 8;
  size_t cell = 0;
  for (; cell + kLanes <= length; cell += kLanes) {
    for (size_t lane = cell; lane < cell + kLanes; ++lane) row[lane] = combine(previous[lane], row[lane]);
  }
  for (; cell < length; ++cell) row[cell] = combine(previous[cell], row[cell]);
}

template <class T, class Combine>
void accumulate_as(const Call& call, Combine combine) {
  const size_t outer = call[1].count(), length = call[2].count(), inner = call[3].count();
  require(length > 0, "an axis that holds cells");
  const Cells<T> cells(call[4], outer * length * inner), totals(call[5], outer * inner);
  const bool continues = call[6].flag();
  for (size_t line = 0; line < outer; ++line) {
    T* const first = cells.data + line * length * inner;
    T* const last_totals = totals.data + line * inner;
    if (continues) combine_rows(first, last_totals, inner, combine);
    if (inner == 1) {
      T total = *first;
      for (size_t cell = 1; cell < length; ++cell) {
        total = combine(total, first[cell]);
        first[cell] = total;
      }
    } else {
      for (size_t row = 1; row < length; ++row)
        combine_rows(first + row * inner, first + (row - 1) * inner, inner, combine);
    }
    std::copy_n(first + (length - 1) * inner, inner, last_totals);
  }
}

Value accumulate(const Call& call) {
  const std::string& name = call[0].text();
  // Unsigned arithmetic wraps, and gives the bits that signed would.
  if (name == "sum:int64") {
    accumulate_as<uint64_t>(call, std::plus<>());
  } else if (name == "prod:int64") {
    accumulate_as<uint64_t>(call, std::multiplies<>());
  } else if (name == "sum:float64") {
    accumulate_as<double>(call, std::plus<>());
  } else {
    require(name == "prod:float64", "a known accumulation");
    accumulate_as<double>(call, std::multiplies<>());
  }
  return {};
}

}  // namespace

Exports cumulative_exports() { return {{"accumulate", accumulate}}; }

}  // namespace tilewise
