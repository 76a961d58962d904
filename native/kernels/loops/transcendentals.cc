// Functions from the C library: its vector forms where it has them, else its scalar ones.
#include "kernels/loops/loops.h"

namespace tilewise::INSTRUCTION_SET {
namespace {

#if defined(__AVX512F__)
constexpr size_t kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr size_t kVectorBytes = 32;
#else
constexpr size_t kVectorBytes = 16;
#endif

// The vector forms may be 4 units in the last place off. That matters next to a round number: users count
// on floor(log10(1000)) being 3, and on no sine exceeding 1.
template <class T>
bool is_nearly_round(T value) {
  using Bits = std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>;
  constexpr uint32_t kLowBits = sizeof(T) == 4 ? 0xffff : 0xffffffff, kError = 4;
  const auto distance = static_cast<uint32_t>(__builtin_bit_cast(Bits, value) + kError) & kLowBits;
  return (distance <= 2 * kError) & (distance != kError);
}

// The loop over the C library's vector form of a function.
template <class T, size_t kArity, class Function>
struct Vectorised {
  typedef T Vector __attribute__((vector_size(kVectorBytes)));
  static constexpr size_t kLanes = kVectorBytes / sizeof(T);
  static inline void* address = nullptr;

  // Lanes beyond `count` get a value for which every function is quick.
  [[gnu::always_inline]] static Vector load(const void* values, size_t first, size_t count) {
    Vector vector = Vector{} + T(0.5);
    __builtin_memcpy(&vector, static_cast<const T*>(values) + first, count * sizeof(T));
    return vector;
  }

  [[gnu::always_inline]] static void step(T* results, const void* const* inputs, size_t first, size_t count) {
    Vector result;
    if constexpr (kArity == 1) {
      result = reinterpret_cast<Vector (*)(Vector)>(address)(load(inputs[0], first, count));
    } else {
      result = reinterpret_cast<Vector (*)(Vector, Vector)>(address)(load(inputs[0], first, count),
                                                                     load(inputs[1], first, count));
    }
    __builtin_memcpy(results + first, &result, count * sizeof(T));
  }

  static void loop(void* output, const void* const* inputs, size_t count) {
    T* results = static_cast<T*>(output);
    size_t first = 0;
    for (; first + kLanes <= count; first += kLanes) step(results, inputs, first, kLanes);
    // The scalar function rounds differently, so a scalar tail would make results depend on chunks.
    if (first < count) step(results, inputs, first, count - first);
    recompute_nearly_round(results, inputs, count);
  }

  // Computes the rare results that are nearly round again, with the scalar function, which is more exact.
  static void recompute_nearly_round(T* results, const void* const* inputs, size_t count) {
    uint32_t found = 0;
    for (size_t cell = 0; cell < count; ++cell) found |= is_nearly_round(results[cell]);
    for (size_t cell = 0; found && cell < count; ++cell) {
      if (!is_nearly_round(results[cell])) continue;
      const T first = static_cast<const T*>(inputs[0])[cell];
      if constexpr (kArity == 1) {
        results[cell] = Function{}(first);
      } else {
        results[cell] = Function{}(first, static_cast<const T*>(inputs[1])[cell]);
      }
    }
  }
};

template <class T, class Function>
void add_library_function(const char* name, const char* type, Function) {
  constexpr size_t kArity = std::is_invocable_v<Function, T> ? 1 : 2;
  using Fast = Vectorised<T, kArity, Function>;
  Fast::address = find_vector_function(name, Fast::kLanes, sizeof(T), kArity);
  Kernel kernel{kArity, {sizeof(T), sizeof(T)}, sizeof(T), Fast::loop, {}};
  if (Fast::address == nullptr) {
    if constexpr (kArity == 1) {
      kernel.loop = unary_loop<T, Function>;
    } else {
      kernel.loop = binary_loop<T, Function>;
    }
  }
  add_kernel(name, type, kernel);
}

#define ADD_UNARY(name) add_library_function<T>(#name, type, [](T a) { return C_MATH(name, a); })
#define ADD_BINARY(name) add_library_function<T>(#name, type, [](T a, T b) { return C_MATH(name, a, b); })

template <class T>
void add_for_float(const char* type) {
  ADD_UNARY(exp);
  ADD_UNARY(expm1);
  ADD_UNARY(log);
  ADD_UNARY(log1p);
  ADD_UNARY(log2);
  ADD_UNARY(log10);
  ADD_UNARY(sin);
  ADD_UNARY(cos);
  ADD_UNARY(tan);
  ADD_UNARY(asin);
  ADD_UNARY(acos);
  ADD_UNARY(atan);
  ADD_UNARY(sinh);
  ADD_UNARY(cosh);
  ADD_UNARY(tanh);
  ADD_UNARY(asinh);
  ADD_UNARY(acosh);
  ADD_UNARY(atanh);
  ADD_BINARY(pow);
  ADD_BINARY(atan2);
  ADD_BINARY(hypot);
}

}  // namespace

void add_transcendentals() {
  for_floats([]<class T>(T, const char* type) { add_for_float<T>(type); });
}

}  // namespace tilewise::INSTRUCTION_SET
