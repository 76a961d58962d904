// What JavaScript calls of the kernels: compiling a program, copying cells, and the states of reductions.
#include "bridge/exports.h"

#include "kernels/machine.h"
#include "memory/registry.h"

namespace tilewise {
namespace {

Value compile_program(const Call& call) { return std::make_shared<Program>(call[0], call[1]); }

Value copy_cells(const Call& call) {
  copy_box(read_extents(call[0]), call[1].count(), StridedBuffer::read(call[2]),
           StridedBuffer::read(call[3]));
  return {};
}

// The arguments that every call on a reduction's state begins with.
struct Reduction {
  explicit Reduction(const Call& call)
      : reducer(find_reducer(call[0].text().c_str())),
        memory(memory_of(call[1])),
        state{memory.data, memory.size / reducer.state_size} {}

  const Reducer& reducer;
  Bytes memory;
  State state;
};

Value reduction_state_size(const Call& call) {
  return static_cast<double>(find_reducer(call[0].text().c_str()).state_size);
}

Value reset_reduction(const Call& call) {
  const Reduction reduction(call);
  reduction.reducer.reset(reduction.state);
  return {};
}

Value merge_reduction(const Call& call) {
  const Reduction reduction(call);
  const Bytes other = memory_of(call[2]);
  require(other.size == reduction.memory.size, "two states of one size");
  reduction.reducer.merge(reduction.state, {other.data, reduction.state.cells});
  return {};
}

Value finish_reduction(const Call& call) {
  const Reduction reduction(call);
  const Bytes output = memory_of(call[2]);
  require(output.size == reduction.state.cells * reduction.reducer.output_size, "room for each result");
  reduction.reducer.finish(reduction.state, output.data);
  return {};
}

Value name_instruction_set(const Call&) { return instruction_set(); }

}  // namespace

Exports kernel_exports() {
  return {{"compileProgram", compile_program},          {"copyCells", copy_cells},
          {"reductionStateSize", reduction_state_size}, {"resetReduction", reset_reduction},
          {"mergeReduction", merge_reduction},          {"finishReduction", finish_reduction},
          {"instructionSet", name_instruction_set}};
}

}  // namespace tilewise
