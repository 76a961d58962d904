// Finds which part of an axis a position falls in.
#pragma once

#include <algorithm>
#include <utility>

#include "kernels/strided.h"

namespace tilewise {

class AxisParts {
 public:
  explicit AxisParts(Extents boundaries) : boundaries_(std::move(boundaries)) {
    require(boundaries_.size() > 1 && std::ranges::is_sorted(boundaries_), "boundaries that rise");
    // The first part may be cut short, so the second is the usual one.
    const size_t usual = count() > 2 ? 1 : 0;
    const auto size = static_cast<double>(std::max(length(usual), int64_t{1}));
    parts_per_cell_ = 1 / size;
    shift_ = size - static_cast<double>(boundaries_[1]) + 0.5;
  }

  size_t count() const { return boundaries_.size() - 1; }
  int64_t start(size_t part) const { return boundaries_[part]; }
  int64_t length(size_t part) const { return boundaries_[part + 1] - boundaries_[part]; }
  bool holds(int64_t position) const {
    return position >= boundaries_.front() && position < boundaries_.back();
  }

  // The part of a position that the axis holds. Parts are mostly even, so a guess mostly spares the search.
  size_t find(int64_t position) const {
    const auto guess = static_cast<size_t>(
        std::clamp(static_cast<int64_t>((static_cast<double>(position) + shift_) * parts_per_cell_),
                   int64_t{0}, static_cast<int64_t>(count()) - 1));
    if (boundaries_[guess] <= position && position < boundaries_[guess + 1]) return guess;
    return static_cast<size_t>(std::ranges::upper_bound(boundaries_, position) - boundaries_.begin() - 1);
  }

 private:
  Extents boundaries_;
  double parts_per_cell_, shift_;
};

}  // namespace tilewise
