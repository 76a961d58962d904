// The expression machine. It divides a box into vectors of up to 1024 cells, in row-major order, and takes
// each vector through the whole program before the next, so that intermediate values stay in cache.
//
// The vectors depend on the shape alone, never on strides. A reduction therefore rounds the same way wherever
// its input happens to lie in memory.
#include "kernels/machine.h"

#include <algorithm>
#include <cstring>

namespace tilewise {
namespace {

constexpr int64_t kVectorCells = 1024;

// Registers are made of these, so that each starts on a cache line.
struct alignas(64) CacheLine {
  std::byte bytes[64];
};

// How a box is divided. A vector is some `rows` along the split axis, times the whole of every later axis:
// for a shape of [50, 30, 20], it is 1 x 30 x 20 cells.
struct Vectors {
  size_t split_axis;
  int64_t rows;
  int64_t cells_per_row;

  explicit Vectors(const Extents& shape) : split_axis(shape.size() - 1), cells_per_row(1) {
    while (split_axis > 0 && cells_per_row * shape[split_axis] <= kVectorCells) {
      cells_per_row *= shape[split_axis];
      --split_axis;
    }
    rows = std::min(shape[split_axis], kVectorCells / cells_per_row);
  }
};

// How a buffer's cells relate to the contiguous cells of a vector with a given number of rows.
struct Access {
  std::vector<Axis> axes;  // The buffer is the target of these, and the vector their source.
  bool contiguous = false;
  bool uniform = false;
  bool will_flush = false;
  Copier copier;
};

// The value of an instruction for the vector in hand.
struct Operand {
  const void* cells = nullptr;
  bool uniform = false;  // One value stands for all cells.
};

// The place of a group's result in a state. It is negative if the state does not hold the group.
int64_t place_in(const GroupRange& groups, uint64_t label, int64_t offset) {
  const uint64_t place = label - groups.first;
  return place < groups.count ? static_cast<int64_t>(place * groups.cells_each) + offset : -1;
}

class Machine {
 public:
  Machine(const Program& program, const Extents& shape, const std::vector<StridedBuffer>& buffers)
      : instructions_(program.instructions),
        groups_(program.groups),
        shape_(shape),
        vectors_(shape),
        buffers_(instructions_.size()),
        offsets_(instructions_.size()),
        values_(instructions_.size()),
        lines_per_register_(kVectorCells * program.register_cell_size / sizeof(CacheLine)),
        registers_(new CacheLine[(program.register_count + kSpareRegisters) * lines_per_register_]) {
    for (size_t index = 0; index < instructions_.size(); ++index) {
      const Instruction& instruction = instructions_[index];
      if (instruction.action == Action::kConstant) {
        values_[index] = {instruction.constant.data(), true};
      } else if (instruction.action != Action::kApply && instruction.action != Action::kCheck) {
        buffers_[index] = buffers.at(instruction.buffer_index);
        check_buffer(instruction, buffers_[index]);
        offsets_[index] = buffers_[index].offset;
        with_buffer_.push_back(index);
      }
    }
    full_vector_ = prepare(vectors_.rows);
    if (const int64_t rest = shape[vectors_.split_axis] % vectors_.rows; rest > 0)
      last_vector_ = prepare(rest);
  }

  void run() {
    run_from(0);
    for (const size_t index : with_buffer_) {
      if (full_vector_[index].will_flush) flush(index);
    }
  }

 private:
  // The spare registers come first: one for each argument that may need spreading, and one for the places
  // of a grouped reduction's results.
  static constexpr size_t kResultsRegister = 3;
  static constexpr size_t kSpareRegisters = 4;
  // Plain addition, flushed at the end, suits a sum of this many values for each result. With fewer there is
  // nothing to gain, and with more the plain sum would drift.
  static constexpr int64_t kLeastPlainDepth = 8, kMostPlainDepth = 1024;
  // A grouped reduction takes rows of at least this many results whole, and shorter ones cell by cell.
  static constexpr int64_t kLeastGroupedRow = 8;

  void check_buffer(const Instruction& instruction, const StridedBuffer& buffer) const {
    require(buffer.strides.size() == shape_.size(), "a stride for each axis");
    if (instruction.action == Action::kPositions) return;
    buffer.require_room(shape_, buffer_item_size(instruction));
    if (!instruction.is_grouped) return;
    const double last_group =
        static_cast<double>(groups_.cells_each) * (static_cast<double>(groups_.count) - 1);
    buffer.require_room(shape_, buffer_item_size(instruction), last_group);
  }

  // Runs every vector that lies at the present offsets on the axes before `axis`.
  void run_from(size_t axis) {
    const bool split = axis == vectors_.split_axis;
    const int64_t step = split ? vectors_.rows : 1;
    int64_t position = 0;
    for (; position < shape_[axis]; position += step) {
      if (split) {
        const int64_t rows = std::min(step, shape_[axis] - position);
        execute(rows == step ? full_vector_ : last_vector_,
                static_cast<size_t>(rows * vectors_.cells_per_row));
      } else {
        run_from(axis + 1);
      }
      advance(axis, step);
    }
    advance(axis, -position);
  }

  size_t buffer_item_size(const Instruction& instruction) const {
    if (instruction.action == Action::kLoad) return instruction.item_size;
    if (instruction.action == Action::kStore) return instructions_[instruction.arguments[0]].item_size;
    return instruction.action == Action::kReduce ? instruction.reducer->state_size : 0;
  }

  // For each instruction, how it reaches its buffer in a vector of so many rows.
  std::vector<Access> prepare(int64_t rows) const {
    std::vector<Access> accesses(instructions_.size());
    for (const size_t index : with_buffer_) {
      std::vector<Axis> axes(shape_.size() - vectors_.split_axis);
      int64_t cells = 1;
      for (size_t axis = axes.size(); axis-- > 0; cells *= axes[axis].length) {
        const size_t whole = vectors_.split_axis + axis;
        axes[axis] = {axis == 0 ? rows : shape_[whole], buffers_[index].strides[whole], cells};
      }
      Access& access = accesses[index];
      access.axes = simplify(axes);
      const bool flat = access.axes.back().length == cells;
      access.contiguous = flat && access.axes.back().target_stride == 1;
      access.uniform = flat && access.axes.back().target_stride == 0;

      const Instruction& instruction = instructions_[index];
      if (instruction.action == Action::kReduce && access.axes.back().target_stride != 0 &&
          access.axes.back().target_stride != 1) {
        access.axes.push_back({1, 0, 1});
      }
      access.will_flush =
          instruction.action == Action::kReduce && !instruction.is_grouped && is_worth_flushing(index);
      if (instruction.action == Action::kLoad) {
        for (Axis& axis : axes) std::swap(axis.target_stride, axis.source_stride);
      }
      if (instruction.action == Action::kLoad || instruction.action == Action::kStore) {
        access.copier = Copier(axes, buffer_item_size(instruction));
      }
    }
    return accesses;
  }

  bool is_worth_flushing(size_t index) const {
    const Extents& strides = buffers_[index].strides;
    int64_t depth = 1;
    for (size_t axis = 0; axis < shape_.size(); ++axis) depth *= strides[axis] == 0 ? shape_[axis] : 1;
    return instructions_[index].reducer->flush != nullptr && strides.back() == 1 &&
           depth >= kLeastPlainDepth && depth <= kMostPlainDepth;
  }

  State state_of(size_t index) const {
    return {buffers_[index].memory.data,
            buffers_[index].memory.size / instructions_[index].reducer->state_size};
  }

  void flush(size_t index) const {
    std::vector<Axis> result_axes;
    for (size_t axis = 0; axis < shape_.size(); ++axis) {
      if (const int64_t stride = buffers_[index].strides[axis]; stride != 0)
        result_axes.push_back({shape_[axis], stride, 0});
    }
    walk(result_axes.data(), result_axes.size() - 1, offsets_[index], 0, [&](int64_t first, int64_t) {
      instructions_[index].reducer->flush(state_of(index), static_cast<size_t>(first),
                                          static_cast<size_t>(result_axes.back().length));
    });
  }

  void advance(size_t axis, int64_t distance) {
    for (const size_t index : with_buffer_) offsets_[index] += distance * buffers_[index].strides[axis];
  }

  // Takes one vector of `count` cells through the program.
  void execute(const std::vector<Access>& accesses, size_t count) {
    for (size_t index = 0; index < instructions_.size(); ++index) {
      const Instruction& instruction = instructions_[index];
      switch (instruction.action) {
        case Action::kConstant:
          break;
        case Action::kLoad:
          values_[index] = load(index, accesses[index]);
          break;
        case Action::kPositions:
          values_[index] = positions_of(index, accesses[index]);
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
        case Action::kReduce:
          reduce(index, accesses[index], count);
          break;
      }
    }
  }

  std::byte* address(size_t index) const {
    return buffers_[index].memory.data +
           offsets_[index] * static_cast<int64_t>(buffer_item_size(instructions_[index]));
  }

  std::byte* register_at(size_t place) const {
    return reinterpret_cast<std::byte*>(registers_.get() + place * lines_per_register_);
  }

  std::byte* register_of(const Instruction& instruction) const {
    return register_at(kSpareRegisters + instruction.register_index);
  }

  // An argument's value for each cell, even if it is uniform.
  const std::byte* all_cells(const Instruction& instruction, size_t place, size_t count) const {
    const size_t argument = instruction.arguments[place];
    const Operand& operand = values_[argument];
    if (!operand.uniform) return static_cast<const std::byte*>(operand.cells);
    spread(register_at(place), operand.cells, instructions_[argument].item_size, count);
    return register_at(place);
  }

  Operand load(size_t index, const Access& access) const {
    if (access.contiguous || access.uniform) return {address(index), access.uniform};
    std::byte* gathered = register_of(instructions_[index]);
    access.copier(gathered, address(index));
    return {gathered, false};
  }

  // Writes the offset in an instruction's buffer of each cell of the vector.
  void list_offsets(size_t index, const Access& access, int64_t* cells) const {
    const Axis row = access.axes.back();
    walk(access.axes.data(), access.axes.size() - 1, offsets_[index], 0,
         [cells, row](int64_t value, int64_t first) {
           for (int64_t cell = 0; cell < row.length; ++cell, value += row.target_stride)
             cells[first + cell] = value;
         });
  }

  Operand positions_of(size_t index, const Access& access) const {
    auto* cells = reinterpret_cast<int64_t*>(register_of(instructions_[index]));
    cells[0] = offsets_[index];
    if (!access.uniform) list_offsets(index, access, cells);
    return {cells, access.uniform};
  }

  template <class OffsetOf>
  void place_in_groups(const uint64_t* labels, int64_t* results, size_t count, OffsetOf offset_of) const {
    const GroupRange groups = groups_;  // The compiler knows that no store changes this copy.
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

  void reduce(size_t index, const Access& access, size_t count) const {
    const Instruction& instruction = instructions_[index];
    const Reducer& reducer = *instruction.reducer;
    const State state = state_of(index);
    const std::byte* values = all_cells(instruction, 0, count);
    const auto* positions = reducer.takes_positions
                                ? reinterpret_cast<const int64_t*>(all_cells(instruction, 1, count))
                                : nullptr;
    const size_t outer = access.axes.size() - 2;
    const Axis rows = access.axes[outer], columns = access.axes[outer + 1];
    const auto reduce_rows = [&](int64_t result, int64_t cell, int64_t row_count) {
      reducer.reduce(state, {values + static_cast<size_t>(cell) * reducer.input_size,
                             positions ? positions + cell : nullptr, static_cast<size_t>(row_count),
                             static_cast<size_t>(columns.length), static_cast<size_t>(result),
                             static_cast<size_t>(rows.target_stride),
                             static_cast<size_t>(columns.target_stride), access.will_flush});
    };
    const Operand* groups = instruction.is_grouped ? &values_[instruction.arguments.back()] : nullptr;
    const auto* labels = groups ? static_cast<const uint64_t*>(groups->cells) : nullptr;
    if (!groups || groups->uniform) {
      const int64_t start = groups ? place_in(groups_, *labels, offsets_[index]) : offsets_[index];
      if (start < 0) return;
      walk(access.axes.data(), outer, start, 0,
           [&](int64_t result, int64_t cell) { reduce_rows(result, cell, rows.length); });
    } else if (columns.target_stride == 1 && columns.length >= kLeastGroupedRow) {
      // Labels vary only along the reduced axes, so a row of results has just one.
      walk(access.axes.data(), outer + 1, offsets_[index], 0, [&](int64_t offset, int64_t cell) {
        if (const int64_t result = place_in(groups_, labels[cell], offset); result >= 0)
          reduce_rows(result, cell, 1);
      });
    } else {
      reducer.scatter(state, values, positions, places_of_results(index, access, labels, count), count);
    }
  }

  // For each cell of a grouped reduction, the place of its result in the state.
  const int64_t* places_of_results(size_t index, const Access& access, const uint64_t* labels,
                                   size_t count) const {
    auto* results = reinterpret_cast<int64_t*>(register_at(kResultsRegister));
    if (access.uniform) {
      const int64_t offset = offsets_[index];
      place_in_groups(labels, results, count, [offset](size_t) { return offset; });
    } else {
      list_offsets(index, access, results);
      place_in_groups(labels, results, count, [results](size_t cell) { return results[cell]; });
    }
    return results;
  }

  const std::vector<Instruction>& instructions_;
  const GroupRange groups_;
  const Extents& shape_;
  const Vectors vectors_;
  // The next three have an entry for each instruction.
  std::vector<StridedBuffer> buffers_;
  std::vector<int64_t> offsets_;
  std::vector<Operand> values_;
  // The instructions that have a buffer.
  std::vector<size_t> with_buffer_;
  std::vector<Access> full_vector_, last_vector_;
  const size_t lines_per_register_;
  const std::unique_ptr<CacheLine[]> registers_;
};

}  // namespace

void run_program(const Program& program, const Extents& shape, const std::vector<StridedBuffer>& buffers) {
  require(!shape.empty() && *std::min_element(shape.begin(), shape.end()) > 0, "a box that holds cells");
  Machine(program, shape, buffers).run();
}

}  // namespace tilewise
