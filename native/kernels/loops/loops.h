// Turns a function of cells into loops, and lists the types they are made for.
#pragma once

#include <limits>
#include <type_traits>

#include "kernels/catalog.h"

namespace tilewise::INSTRUCTION_SET {
namespace {

// Booleans are bytes holding 0 or 1, and use the loops of uint8.
using Flag = uint8_t;

template <class T>
constexpr bool kIsFloat = std::is_floating_point_v<T>;

template <class Visit>
void for_floats(Visit visit) {
  visit(float{}, "float32");
  visit(double{}, "float64");
}

template <class Visit>
void for_integers(Visit visit) {
  visit(int8_t{}, "int8");
  visit(int16_t{}, "int16");
  visit(int32_t{}, "int32");
  visit(int64_t{}, "int64");
  visit(uint8_t{}, "uint8");
  visit(uint16_t{}, "uint16");
  visit(uint32_t{}, "uint32");
  visit(uint64_t{}, "uint64");
}

template <class Visit>
void for_numbers(Visit visit) {
  for_floats(visit);
  for_integers(visit);
}

// `larger` and `smaller` give NaN if either value is, as NumPy's maximum and minimum do.
template <class T>
T larger(T a, T b) {
  return ((a > b) | (a != a)) ? a : b;
}

template <class T>
T smaller(T a, T b) {
  return ((a < b) | (a != a)) ? a : b;
}

template <class T, class Function>
void unary_loop(void* output, const void* const* inputs, size_t count) {
  auto* __restrict results = static_cast<std::invoke_result_t<Function, T>*>(output);
  const T* __restrict values = static_cast<const T*>(inputs[0]);
  for (size_t cell = 0; cell < count; ++cell) results[cell] = Function{}(values[cell]);
}

template <class T, class Function, size_t kLeftStep = 1, size_t kRightStep = 1>
void binary_loop(void* output, const void* const* inputs, size_t count) {
  auto* __restrict results = static_cast<std::invoke_result_t<Function, T, T>*>(output);
  const T* __restrict left = static_cast<const T*>(inputs[0]);
  const T* __restrict right = static_cast<const T*>(inputs[1]);
  for (size_t cell = 0; cell < count; ++cell) {
    results[cell] = Function{}(left[cell * kLeftStep], right[cell * kRightStep]);
  }
}

template <class T, class Function>
void add_unary(const char* operation, const char* type, Function) {
  add_kernel(operation, type,
             {1, {sizeof(T)}, sizeof(std::invoke_result_t<Function, T>), unary_loop<T, Function>, {}});
}

template <class T, class Function>
Kernel binary_kernel() {
  return {
      2, {sizeof(T), sizeof(T)}, sizeof(std::invoke_result_t<Function, T, T>), binary_loop<T, Function>, {}};
}

template <class T, class Function>
void add_binary(const char* operation, const char* type, Function) {
  add_kernel(operation, type, binary_kernel<T, Function>());
}

// Adds a binary operation with extra loops for a scalar operand. It is for operations so cheap that spreading
// a scalar over a register first would double their cost.
template <class T, class Function>
void add_cheap_binary(const char* operation, const char* type, Function) {
  Kernel kernel = binary_kernel<T, Function>();
  kernel.with_scalar[0] = binary_loop<T, Function, 0, 1>;
  kernel.with_scalar[1] = binary_loop<T, Function, 1, 0>;
  add_kernel(operation, type, kernel);
}

}  // namespace
}  // namespace tilewise::INSTRUCTION_SET

// Calls the float or the double form of a C library function, as the type `T` in scope requires.
#define C_MATH(name, ...)                                                      \
  static_cast<T>(sizeof(T) == sizeof(float) ? __builtin_##name##f(__VA_ARGS__) \
                                            : __builtin_##name(__VA_ARGS__))

#ifdef __clang__
#define INDEPENDENT_ITERATIONS _Pragma("clang loop vectorize(assume_safety)")
#else
#define INDEPENDENT_ITERATIONS _Pragma("GCC ivdep")
#endif
