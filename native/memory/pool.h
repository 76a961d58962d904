// Reusable buffers, shared by all threads: touching fresh pages costs far more than arithmetic on them.
#pragma once

#include <cstddef>

#include "bridge/value.h"

namespace tilewise {

struct PoolUsage {
  size_t used_bytes;
  size_t idle_bytes;
};

// A buffer with arbitrary content. It returns to the pool when the last copy of its `owner` goes.
Bytes acquire_buffer(size_t size);

// Keeps at most `size` bytes of unused buffers from now on, and frees the excess.
void limit_idle_buffers(size_t size);

PoolUsage pool_usage();

// Asks for huge pages behind memory not yet touched, which makes its first use several times faster.
void prefer_huge_pages(std::byte* data, size_t size);

}  // namespace tilewise
