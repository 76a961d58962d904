#include "chunks/layers.h"

#include <algorithm>
#include <optional>

namespace tilewise::chunks {
namespace {

constexpr size_t kGroupSize = 64;
// What is not yet covered is tracked as up to this many boxes. Past that, hidden cells may be painted too.
constexpr size_t kMostUncovered = 256;

int64_t stop_of(const Box& box, size_t axis) { return box.start[axis] + box.shape[axis]; }

bool overlap(const Box& first, const Box& second) {
  for (size_t axis = 0; axis < first.start.size(); ++axis) {
    if (first.start[axis] >= stop_of(second, axis) || second.start[axis] >= stop_of(first, axis))
      return false;
  }
  return true;
}

Box bounding_box(Box first, const Box& second) {
  for (size_t axis = 0; axis < first.start.size(); ++axis) {
    const int64_t stop = std::max(stop_of(first, axis), stop_of(second, axis));
    first.start[axis] = std::min(first.start[axis], second.start[axis]);
    first.shape[axis] = stop - first.start[axis];
  }
  return first;
}

// Adds to `rest` some boxes that make up all of `whole` but `hole`, which lies inside it.
void add_difference(Box whole, const Box& hole, std::vector<Box>& rest) {
  for (size_t axis = 0; axis < whole.start.size(); ++axis) {
    for (const auto& [start, stop] : {std::pair{whole.start[axis], hole.start[axis]},
                                      std::pair{stop_of(hole, axis), stop_of(whole, axis)}}) {
      if (start == stop) continue;
      Box& side = rest.emplace_back(whole);
      side.start[axis] = start;
      side.shape[axis] = stop - start;
    }
    whole.start[axis] = hole.start[axis];
    whole.shape[axis] = hole.shape[axis];
  }
}

// Takes a layer out of the uncovered boxes, and gives the bounding box of what it covers of them.
std::optional<Box> cover(std::vector<Box>& uncovered, const Box& layer) {
  std::optional<Box> visible;
  std::vector<Box> rest;
  for (Box& box : uncovered) {
    if (overlap(box, layer)) {
      const Box common = intersection(box, layer);
      visible = bounding_box(visible.value_or(common), common);
      if (common == box || uncovered.size() < kMostUncovered) {
        add_difference(box, common, rest);
        continue;
      }
    }
    rest.push_back(std::move(box));
  }
  uncovered = std::move(rest);
  return visible;
}

}  // namespace

Layers::Layers(std::vector<Box> boxes) : boxes_(std::move(boxes)) {
  for (size_t layer = 0; layer < boxes_.size(); ++layer) {
    if (layer % kGroupSize == 0) groups_.push_back(boxes_[layer]);
    groups_.back() = bounding_box(groups_.back(), boxes_[layer]);
  }
}

Layers::Painting Layers::paint(const Box& box) const {
  Painting painting{{box}, {}};
  for (size_t group = groups_.size(); group-- > 0 && !painting.filled.empty();) {
    if (!overlap(groups_[group], box)) continue;
    for (size_t layer = std::min(boxes_.size(), (group + 1) * kGroupSize); layer-- > group * kGroupSize;) {
      if (!overlap(boxes_[layer], box)) continue;
      if (auto visible = cover(painting.filled, boxes_[layer]))
        painting.from_layers.emplace_back(layer, std::move(*visible));
    }
  }
  std::reverse(painting.from_layers.begin(), painting.from_layers.end());
  return painting;
}

}  // namespace tilewise::chunks
