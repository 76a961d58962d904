// A fused elementwise program. Instruction n defines value n, and reads only earlier values.
#pragma once

#include <array>
#include <string>
#include <vector>

#include "bridge/value.h"
#include "kernels/catalog.h"

namespace tilewise {

enum class Action {
  kConstant,   // One value for every cell.
  kLoad,       // The cells of a buffer.
  kPositions,  // The offsets of a buffer's cells, as int64.
  kApply,      // A kernel's result.
  kCheck,      // Fails unless a boolean holds for every cell.
  kStore,      // Writes a value to a buffer.
  kReduce,     // Adds a value to the reduction whose state is a buffer.
};

struct Instruction {
  Action action;
  std::vector<size_t> arguments;
  size_t item_size = 0;  // The size of the value that it defines, or 0 if it defines none.
  size_t register_index = 0;
  size_t buffer_index = 0;
  alignas(kWidestCell) std::array<std::byte, kWidestCell> constant{};
  const Kernel* kernel = nullptr;
  const Reducer* reducer = nullptr;
  bool is_grouped = false;  // Whether this is a reduction whose last argument is each cell's group.
  std::string message{};
};

// The groups that the states of grouped reductions hold, one after another. Cells of other groups are left
// out.
struct GroupRange {
  uint64_t first = 0, count = 0, cells_each = 0;
};

struct Program : Resource {
  // Reads and checks the `Instruction[]` of src/core/addon-types.ts, and assigns registers.
  Program(const Value& description, const Value& group_range);

  std::vector<Instruction> instructions;
  size_t register_count = 0;
  // The size of a cell of a register: that of the widest value, and at least that of a position.
  size_t register_cell_size = sizeof(int64_t);
  GroupRange groups;
};

}  // namespace tilewise
