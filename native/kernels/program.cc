#include "kernels/program.h"

#include <algorithm>
#include <cstring>

namespace tilewise {
namespace {

void require_sizes(const std::vector<size_t>& sizes, const std::vector<size_t>& expected) {
  require(sizes == expected, "arguments of the sizes that the instruction takes");
}

Instruction read_instruction(const Value& value, const std::vector<Instruction>& earlier) {
  Instruction instruction{};
  std::vector<size_t> sizes;
  if (!value["arguments"].absent()) {
    for (const Value& argument : value["arguments"].list()) {
      require(argument.count() < earlier.size() && earlier[argument.count()].item_size > 0,
              "an earlier value");
      instruction.arguments.push_back(argument.count());
      sizes.push_back(earlier[argument.count()].item_size);
    }
  }
  if (!value["buffer"].absent()) instruction.buffer_index = value["buffer"].count();

  const std::string& action = value["action"].text();
  if (action == "constant") {
    const Bytes& bytes = value["bytes"].bytes();
    require(bytes.size > 0 && bytes.size <= sizeof(instruction.constant), "a constant of one cell");
    instruction.action = Action::kConstant;
    instruction.item_size = bytes.size;
    std::memcpy(instruction.constant.data(), bytes.data, bytes.size);
  } else if (action == "load") {
    instruction.action = Action::kLoad;
    instruction.item_size = value["itemSize"].count();
    require(instruction.item_size > 0 && instruction.item_size <= kWidestCell,
            "the size of the cells to load");
  } else if (action == "positions") {
    instruction.action = Action::kPositions;
    instruction.item_size = sizeof(int64_t);
  } else if (action == "apply") {
    const Kernel& kernel = find_kernel(value["kernel"].text().c_str());
    require_sizes(sizes, {kernel.input_sizes, kernel.input_sizes + kernel.arity});
    instruction.action = Action::kApply;
    instruction.kernel = &kernel;
    instruction.item_size = kernel.output_size;
  } else if (action == "check") {
    require_sizes(sizes, {1});
    instruction.action = Action::kCheck;
    instruction.message = value["message"].text();
  } else if (action == "store") {
    require(sizes.size() == 1, "one value to store");
    instruction.action = Action::kStore;
  } else {
    require(action == "reduce", "a known action");
    const Reducer& reducer = find_reducer(value["reducer"].text().c_str());
    std::vector<size_t> expected{reducer.input_size};
    if (reducer.takes_positions) expected.push_back(sizeof(int64_t));
    instruction.is_grouped = !value["isGrouped"].absent() && value["isGrouped"].flag();
    if (instruction.is_grouped) expected.push_back(sizeof(int64_t));
    require_sizes(sizes, expected);
    instruction.action = Action::kReduce;
    instruction.reducer = &reducer;
  }
  return instruction;
}

// Reuses a register as soon as its value is dead, which keeps the working set in cache. A result takes its
// register before its arguments give theirs up, since loops assume that the two do not overlap.
size_t assign_registers(std::vector<Instruction>& instructions) {
  std::vector<size_t> uses(instructions.size());
  for (const Instruction& instruction : instructions) {
    for (const size_t argument : instruction.arguments) ++uses[argument];
  }
  const auto needs_register = [](const Instruction& instruction) {
    return instruction.item_size > 0 && instruction.action != Action::kConstant;
  };
  std::vector<size_t> spare;
  size_t count = 0;
  for (Instruction& instruction : instructions) {
    if (needs_register(instruction)) {
      if (spare.empty()) {
        spare.push_back(count);
        ++count;
      }
      instruction.register_index = spare.back();
      spare.pop_back();
    }
    for (const size_t argument : instruction.arguments) {
      --uses[argument];
      if (uses[argument] == 0 && needs_register(instructions[argument])) {
        spare.push_back(instructions[argument].register_index);
      }
    }
  }
  return count;
}

}  // namespace

Program::Program(const Value& description, const Value& group_range) {
  if (!group_range.absent())
    groups = {group_range["first"].count(), group_range["count"].count(), group_range["cellsEach"].count()};
  for (const Value& item : description.list()) instructions.push_back(read_instruction(item, instructions));
  for (const Instruction& instruction : instructions)
    register_cell_size = std::max(register_cell_size, instruction.item_size);
  register_count = assign_registers(instructions);
}

}  // namespace tilewise
