// Loops that copy cells which lie a small, fixed distance apart, such as one channel of an image. With the
// distance known, the compiler uses shuffles. The kernel for every third byte is named "stride 3:uint8".
#include "kernels/loops/loops.h"

namespace tilewise::INSTRUCTION_SET {
namespace {

template <class T, ptrdiff_t kStride>
void strided_loop(void* output, const void* const* inputs, size_t count) {
  T* __restrict results = static_cast<T*>(output);
  const T* __restrict values = static_cast<const T*>(inputs[0]);
  for (ptrdiff_t cell = 0; cell < static_cast<ptrdiff_t>(count); ++cell)
    results[cell] = values[cell * kStride];
}

template <class T>
void add_strides_of(const char* type) {
  const auto add = [type](const char* name, Loop loop) {
    add_kernel(name, type, {1, {sizeof(T)}, sizeof(T), loop, {}});
  };
  add("stride -1", strided_loop<T, -1>);
  add("stride 0", strided_loop<T, 0>);
  add("stride 2", strided_loop<T, 2>);
  add("stride 3", strided_loop<T, 3>);
  add("stride 4", strided_loop<T, 4>);
}

}  // namespace

void add_strides() {
  add_strides_of<uint8_t>("uint8");
  add_strides_of<uint16_t>("uint16");
  add_strides_of<uint32_t>("uint32");
  add_strides_of<uint64_t>("uint64");
}

}  // namespace tilewise::INSTRUCTION_SET
