// A fused elementwise program. Instruction n defines value n, and reads only earlier values.
#pragma once

#include <string>
#include <vector>

#include "bridge/value.h"
#include "kernels/catalog.h"

namespace tilewise {

enum class Action {
  kConstant,  // One value for every cell.
  kLoad,      // The cells of a span.
  kRamp,      // The offsets of a span's cells, as int64.
  kApply,     // A kernel's result.
  kCheck,     // Fails unless a boolean holds for every cell.
  kStore,     // Writes a value to a span.
  kFold,      // Adds a value to the reduction whose state is a span.
};

struct Instruction {
  Action action;
  std::vector<size_t> arguments;
  size_t item_size = 0;  // Of the value defined; 0 if there is none.
  size_t register_index = 0;
  size_t span_index = 0;
  uint64_t constant = 0;
  const Kernel* kernel = nullptr;
  const Reducer* reducer = nullptr;
  bool is_grouped = false;  // A fold whose last argument is each cell's group.
  std::string message{};
};

// The groups that the states of grouped folds hold, one after another. Cells of other groups are left out.
struct Groups {
  uint64_t first = 0, count = 0, cells_each = 0;
};

struct Program : Resource {
  // Reads and checks the `Instruction[]` of src/core/addon-types.ts, and assigns registers.
  Program(const Value& description, const Value& window);

  std::vector<Instruction> instructions;
  size_t register_count = 0;
  Groups groups;
};

}  // namespace tilewise
