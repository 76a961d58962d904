// The expression machine. It cuts a box into runs that fit the cache, in row-major order, and takes each
// run through the whole program before the next.
//
// The cuts depend on the shape alone, never on strides. A reduction therefore rounds the same way wherever
// its input happens to lie in memory.
#include "kernels/machine.h"

#include <algorithm>
#include <cstring>

namespace tilewise {
namespace {

constexpr int64_t kRunLength = 1024;

struct alignas(64) Register {
  std::byte bytes[kRunLength * 8];
};

// A run is some `rows` along the split axis, times the whole of every later axis.
struct Runs {
  size_t split_axis;
  int64_t rows;
  int64_t cells_per_row;

  explicit Runs(const Extents& shape) : split_axis(shape.size() - 1), cells_per_row(1) {
    while (split_axis > 0 && cells_per_row * shape[split_axis] <= kRunLength)
      cells_per_row *= shape[split_axis--];
    rows = std::min(shape[split_axis], kRunLength / cells_per_row);
  }
};

// How a span's cells relate to the contiguous cells of a run with a given number of rows.
struct Access {
  std::vector<Axis> axes;  // The span is the target and the run the source.
  bool contiguous = false;
  bool uniform = false;
  bool will_settle = false;
  Copier copier;
};

struct Operand {
  const void* cells = nullptr;
  bool uniform = false;  // One value stands for all cells.
};

// Where a result of a group is in a state. Negative if the state does not hold the group.
int64_t place_in(const Groups& groups, uint64_t label, int64_t offset) {
  const uint64_t place = label - groups.first;
  return place < groups.count ? static_cast<int64_t>(place * groups.cells_each) + offset : -1;
}

class Machine {
 public:
  Machine(const Program& program, const Extents& shape, const Value& spans)
      : instructions_(program.instructions),
        groups_(program.groups),
        shape_(shape),
        runs_(shape),
        spans_(instructions_.size()),
        offsets_(instructions_.size()),
        values_(instructions_.size()),
        registers_(new Register[program.register_count + kSpareRegisters]) {
    for (size_t index = 0; index < instructions_.size(); ++index) {
      const Instruction& instruction = instructions_[index];
      if (instruction.action == Action::kConstant) {
        values_[index] = {&instruction.constant, true};
      } else if (instruction.action != Action::kApply && instruction.action != Action::kCheck) {
        spans_[index] = Span::read(spans.at(instruction.span_index), shape, span_item_size(instruction));
        if (instruction.is_grouped) {
          spans_[index].require_room(
              shape, span_item_size(instruction),
              static_cast<double>(groups_.cells_each) * (static_cast<double>(groups_.count) - 1));
        }
        offsets_[index] = spans_[index].offset;
        with_span_.push_back(index);
      }
    }
    full_run_ = prepare(runs_.rows);
    if (const int64_t rest = shape[runs_.split_axis] % runs_.rows; rest > 0) last_run_ = prepare(rest);
  }

  void run() {
    run_from(0);
    for (const size_t index : with_span_) {
      if (full_run_[index].will_settle) settle(index);
    }
  }

 private:
  static constexpr size_t kResultsRegister = 3;  // After one for each argument that may need spreading.
  static constexpr size_t kSpareRegisters = 4;

  void run_from(size_t axis) {
    const bool split = axis == runs_.split_axis;
    const int64_t step = split ? runs_.rows : 1;
    int64_t position = 0;
    for (; position < shape_[axis]; position += step) {
      if (split) {
        const int64_t rows = std::min(step, shape_[axis] - position);
        execute(rows == step ? full_run_ : last_run_, static_cast<size_t>(rows * runs_.cells_per_row));
      } else {
        run_from(axis + 1);
      }
      advance(axis, step);
    }
    advance(axis, -position);
  }

  size_t span_item_size(const Instruction& instruction) const {
    if (instruction.action == Action::kLoad) return instruction.item_size;
    if (instruction.action == Action::kStore) return instructions_[instruction.arguments[0]].item_size;
    return instruction.action == Action::kFold ? instruction.reducer->state_size : 0;
  }

  std::vector<Access> prepare(int64_t rows) const {
    std::vector<Access> accesses(instructions_.size());
    for (const size_t index : with_span_) {
      std::vector<Axis> axes(shape_.size() - runs_.split_axis);
      int64_t cells = 1;
      for (size_t axis = axes.size(); axis-- > 0; cells *= axes[axis].length) {
        const size_t whole = runs_.split_axis + axis;
        axes[axis] = {axis == 0 ? rows : shape_[whole], spans_[index].strides[whole], cells};
      }
      Access& access = accesses[index];
      access.axes = simplify(axes);
      const bool flat = access.axes.back().length == cells;
      access.contiguous = flat && access.axes.back().target_stride == 1;
      access.uniform = flat && access.axes.back().target_stride == 0;

      const Instruction& instruction = instructions_[index];
      if (instruction.action == Action::kFold && access.axes.back().target_stride != 0 &&
          access.axes.back().target_stride != 1) {
        access.axes.push_back({1, 0, 1});
      }
      access.will_settle =
          instruction.action == Action::kFold && !instruction.is_grouped && is_worth_settling(index);
      if (instruction.action == Action::kLoad) {
        for (Axis& axis : axes) std::swap(axis.target_stride, axis.source_stride);
      }
      if (instruction.action == Action::kLoad || instruction.action == Action::kStore) {
        access.copier = Copier(axes, span_item_size(instruction));
      }
    }
    return accesses;
  }

  // With few values for each result there is nothing to gain, and with many the plain sum would drift.
  bool is_worth_settling(size_t index) const {
    const Extents& strides = spans_[index].strides;
    int64_t depth = 1;
    for (size_t axis = 0; axis < shape_.size(); ++axis) depth *= strides[axis] == 0 ? shape_[axis] : 1;
    return instructions_[index].reducer->settle != nullptr && strides.back() == 1 && depth >= 8 &&
           depth <= 1024;
  }

  State state_of(size_t index) const {
    return {spans_[index].memory.data, spans_[index].memory.size / instructions_[index].reducer->state_size};
  }

  void settle(size_t index) const {
    std::vector<Axis> kept;
    for (size_t axis = 0; axis < shape_.size(); ++axis) {
      if (const int64_t stride = spans_[index].strides[axis]; stride != 0)
        kept.push_back({shape_[axis], stride, 0});
    }
    walk(kept.data(), kept.size() - 1, offsets_[index], 0, [&](int64_t first, int64_t) {
      instructions_[index].reducer->settle(state_of(index), static_cast<size_t>(first),
                                           static_cast<size_t>(kept.back().length));
    });
  }

  void advance(size_t axis, int64_t distance) {
    for (const size_t index : with_span_) offsets_[index] += distance * spans_[index].strides[axis];
  }

  void execute(const std::vector<Access>& accesses, size_t count) {
    for (size_t index = 0; index < instructions_.size(); ++index) {
      const Instruction& instruction = instructions_[index];
      switch (instruction.action) {
        case Action::kConstant:
          break;
        case Action::kLoad:
          values_[index] = load(index, accesses[index]);
          break;
        case Action::kRamp:
          values_[index] = ramp(index, accesses[index]);
          break;
        case Action::kApply:
          values_[index] = apply(instruction, count);
          break;
        case Action::kCheck:
          if (std::memchr(all_cells(instruction, 0, count), 0, count)) {
            throw Failure("INVALID_VALUE", instruction.message);
          }
          break;
        case Action::kStore:
          accesses[index].copier(address(index), all_cells(instruction, 0, count));
          break;
        case Action::kFold:
          fold(index, accesses[index], count);
          break;
      }
    }
  }

  std::byte* address(size_t index) const {
    return spans_[index].memory.data +
           offsets_[index] * static_cast<int64_t>(span_item_size(instructions_[index]));
  }

  std::byte* register_of(const Instruction& instruction) const {
    return registers_[kSpareRegisters + instruction.register_index].bytes;
  }

  // An argument's value for each cell, even if it is uniform.
  const std::byte* all_cells(const Instruction& instruction, size_t place, size_t count) const {
    const size_t argument = instruction.arguments[place];
    const Operand& operand = values_[argument];
    if (!operand.uniform) return static_cast<const std::byte*>(operand.cells);
    spread(registers_[place].bytes, operand.cells, instructions_[argument].item_size, count);
    return registers_[place].bytes;
  }

  Operand load(size_t index, const Access& access) const {
    if (access.contiguous || access.uniform) return {address(index), access.uniform};
    std::byte* gathered = register_of(instructions_[index]);
    access.copier(gathered, address(index));
    return {gathered, false};
  }

  void list_offsets(size_t index, const Access& access, int64_t* cells) const {
    const Axis row = access.axes.back();
    walk(access.axes.data(), access.axes.size() - 1, offsets_[index], 0,
         [cells, row](int64_t value, int64_t first) {
           for (int64_t cell = 0; cell < row.length; ++cell, value += row.target_stride)
             cells[first + cell] = value;
         });
  }

  Operand ramp(size_t index, const Access& access) const {
    auto* cells = reinterpret_cast<int64_t*>(register_of(instructions_[index]));
    cells[0] = offsets_[index];
    if (!access.uniform) list_offsets(index, access, cells);
    return {cells, access.uniform};
  }

  template <class OffsetOf>
  void place_in_groups(const uint64_t* labels, int64_t* results, size_t count, OffsetOf offset_of) const {
    const Groups groups = groups_;  // A copy, which the compiler knows that no store changes.
    for (size_t cell = 0; cell < count; ++cell)
      results[cell] = place_in(groups, labels[cell], offset_of(cell));
  }

  Operand apply(const Instruction& instruction, size_t count) const {
    const Kernel& kernel = *instruction.kernel;
    const bool uniform = std::all_of(instruction.arguments.begin(), instruction.arguments.end(),
                                     [this](size_t argument) { return values_[argument].uniform; });
    Loop loop = kernel.loop;
    const void* inputs[3];
    for (size_t place = 0; place < kernel.arity; ++place) {
      const Operand& operand = values_[instruction.arguments[place]];
      const bool scalar = !uniform && operand.uniform && place < 2 && kernel.with_scalar[place] != nullptr;
      if (scalar) loop = kernel.with_scalar[place];
      inputs[place] = uniform || scalar ? operand.cells : all_cells(instruction, place, count);
    }
    loop(register_of(instruction), inputs, uniform ? 1 : count);
    return {register_of(instruction), uniform};
  }

  void fold(size_t index, const Access& access, size_t count) const {
    const Instruction& instruction = instructions_[index];
    const Reducer& reducer = *instruction.reducer;
    const State state = state_of(index);
    const std::byte* values = all_cells(instruction, 0, count);
    const auto* positions = reducer.takes_positions
                                ? reinterpret_cast<const int64_t*>(all_cells(instruction, 1, count))
                                : nullptr;
    int64_t start = 0;
    if (instruction.is_grouped) {
      const Operand& groups = values_[instruction.arguments.back()];
      const auto* labels = static_cast<const uint64_t*>(groups.cells);
      if (!groups.uniform) {
        auto* results = reinterpret_cast<int64_t*>(registers_[kResultsRegister].bytes);
        if (access.uniform) {
          const int64_t offset = offsets_[index];
          place_in_groups(labels, results, count, [offset](size_t) { return offset; });
        } else {
          list_offsets(index, access, results);
          place_in_groups(labels, results, count, [results](size_t cell) { return results[cell]; });
        }
        return reducer.scatter(state, values, positions, results, count);
      }
      start = place_in(groups_, *labels, 0);
      if (start < 0) return;
    }
    const size_t outer = access.axes.size() - 2;
    const Axis rows = access.axes[outer], columns = access.axes[outer + 1];
    walk(access.axes.data(), outer, start + offsets_[index], 0, [&](int64_t result, int64_t cell) {
      reducer.fold(state, {values + static_cast<size_t>(cell) * reducer.input_size,
                           positions ? positions + cell : nullptr, static_cast<size_t>(rows.length),
                           static_cast<size_t>(columns.length), static_cast<size_t>(result),
                           static_cast<size_t>(rows.target_stride),
                           static_cast<size_t>(columns.target_stride), access.will_settle});
    });
  }

  const std::vector<Instruction>& instructions_;
  const Groups groups_;
  const Extents& shape_;
  const Runs runs_;
  // The next three have an entry for each instruction.
  std::vector<Span> spans_;
  std::vector<int64_t> offsets_;
  std::vector<Operand> values_;
  std::vector<size_t> with_span_;
  std::vector<Access> full_run_, last_run_;
  std::unique_ptr<Register[]> registers_;
};

}  // namespace

void run_program(const Program& program, const Extents& shape, const Value& spans) {
  require(!shape.empty() && *std::min_element(shape.begin(), shape.end()) > 0, "a box that holds cells");
  Machine(program, shape, spans).run();
}

}  // namespace tilewise
