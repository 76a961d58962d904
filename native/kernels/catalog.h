// The loops that the expression machine can call, by name.
//
// The files in loops/ are compiled once per instruction set. They must define nothing that the linker
// could merge with another set's copy, so they use this header, anonymous namespaces and builtins only.
#pragma once

#include <cstddef>
#include <cstdint>

namespace tilewise {

// The size of the widest cell that the machine and the copies can take, which is that of a complex128.
constexpr size_t kWidestCell = 16;

// An elementwise function over `count` contiguous cells. The output never overlaps an input.
using Loop = void (*)(void* output, const void* const* inputs, size_t count);

// One operation for one type.
struct Kernel {
  size_t arity;
  size_t input_sizes[3];
  size_t output_size;
  Loop loop;
  // Optional forms of `loop` whose first or second input is one value for all cells.
  Loop with_scalar[2];
};

// A reduction in progress: `cells` results, each of up to three fields, stored field by field.
struct State {
  std::byte* data;
  size_t cells;
};

// `rows` x `columns` contiguous values, of which the one at (row, column) belongs to the result
// `first + row * row_step + column * column_step`. `column_step` is 0 or 1.
struct Matrix {
  const void* values;
  const int64_t* positions;
  size_t rows, columns;
  size_t first, row_step, column_step;
  // Whether `flush` will be called for these results, which lets a reducer that has one take a shortcut.
  bool will_flush;
};

constexpr size_t kMostWindowLanes = 256;

// Windows of `width` cells along the middle of three axes. The results have `length` cells there, and the
// values `width - 1` more. `partials` has room for `lanes` partial results for each cell of a window.
struct Windows {
  const void* values;
  void* results;
  size_t outer, length, inner, width;
  size_t lanes;
  State partials;
};

// The loops of one reduction for one type.
struct Reducer {
  size_t input_size, state_size, output_size;
  bool takes_positions;
  void (*reset)(State state);
  void (*reduce)(State state, const Matrix& matrix);
  // Adds each value to the result that `results` names for it, or to none where that is negative.
  void (*scatter)(State state, const void* values, const int64_t* positions, const int64_t* results,
                  size_t count);
  // Finishes what the shortcut has left pending in some results. It is null if there is no shortcut.
  void (*flush)(State state, size_t first, size_t count);
  void (*merge)(State state, State other);
  void (*finish)(State state, void* output);
  // It is null for a reducer that takes positions.
  void (*slide)(const Windows& windows);
};

void add_kernel(const char* operation, const char* type, const Kernel& kernel);
void add_reducer(const char* operation, const char* type, const Reducer& reducer);

// The C library's vector form of a function, or null where it has none.
void* find_vector_function(const char* name, size_t lanes, size_t item_size, size_t arity);

// These take a name of the form "operation:type", and throw for one that they lack.
const Kernel& find_kernel(const char* name);
const Reducer& find_reducer(const char* name);

const char* instruction_set();

}  // namespace tilewise
