#pragma once

#include <vector>

#include "kernels/program.h"
#include "kernels/strided.h"

namespace tilewise {

// Runs `program` over every cell of a box of `shape`. Its instructions name `buffers` by their places, and
// each buffer is checked to have room for the box.
void run_program(const Program& program, const Extents& shape, const std::vector<StridedBuffer>& buffers);

}  // namespace tilewise
