// An array may be stored as layers, each of which holds a box of it. Where they overlap, the later one shows.
#pragma once

#include <vector>

#include "kernels/strided.h"

namespace tilewise::chunks {

class Layers {
 public:
  // The steps that paint a box. Each covers what was painted before it, and the fill goes first.
  struct Painting {
    std::vector<Box> filled;
    std::vector<std::pair<size_t, Box>> from_layers;
  };

  explicit Layers(std::vector<Box> boxes);

  // How to paint a box, without the layers that are hidden there.
  Painting paint(const Box& box) const;

 private:
  const std::vector<Box> boxes_;
  // The bounding box of each group of neighbours in the list, which spares a search most of the layers.
  std::vector<Box> groups_;
};

}  // namespace tilewise::chunks
