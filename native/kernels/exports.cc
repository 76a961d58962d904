// What JavaScript calls of the kernels: compiling a program, copying cells, and reducing.
#include "bridge/exports.h"

#include <algorithm>

#include "kernels/machine.h"
#include "memory/pool.h"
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

Value reduce_windows(const Call& call) {
  // The partial results of the lanes that go together stay in the cache.
  constexpr size_t kMostPartials = 1 << 14;
  const Reducer& reducer = find_reducer(call[0].text().c_str());
  require(reducer.slide != nullptr, "a reducer that can slide");
  const size_t outer = call[1].at(0).count(), length = call[1].at(1).count(), inner = call[1].at(2).count();
  const size_t width = call[2].count();
  require(width > 0, "windows that hold cells");
  const Cells<uint8_t> values(call[3], outer * (length + width - 1) * inner * reducer.input_size);
  const Cells<uint8_t> results(call[4], outer * length * inner * reducer.output_size);
  const size_t lanes = std::clamp(kMostPartials / (width + 1), size_t{1}, kMostWindowLanes);
  const size_t partial_count = (width + 1) * lanes;
  const Bytes partials = acquire_buffer(partial_count * reducer.state_size);
  reducer.slide(
      {values.data, results.data, outer, length, inner, width, lanes, {partials.data, partial_count}});
  return {};
}

Value name_instruction_set(const Call&) { return instruction_set(); }

}  // namespace

Exports kernel_exports() {
  return {{"compileProgram", compile_program},
          {"copyCells", copy_cells},
          {"reductionStateSize", reduction_state_size},
          {"resetReduction", reset_reduction},
          {"mergeReduction", merge_reduction},
          {"finishReduction", finish_reduction},
          {"reduceWindows", reduce_windows},
          {"instructionSet", name_instruction_set}};
}

}  // namespace tilewise
