#pragma once

#include "kernels/program.h"
#include "kernels/strided.h"

namespace tilewise {

// Runs `program` over every cell of a box of `shape`. `spans` lists what its instructions name.
void run_program(const Program& program, const Extents& shape, const Value& spans);

}  // namespace tilewise
