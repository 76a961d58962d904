// Pooled buffers under numbers that any thread of the process can use. A number is never reused, and a
// call keeps the buffers it has looked up alive, so a stale number is an error and never a stray access.
#pragma once

#include "bridge/exports.h"
#include "bridge/value.h"

namespace tilewise {

// The memory behind a typed array or a block's number.
Bytes memory_of(const Value& value);

void release_blocks_of(Caller owner);

}  // namespace tilewise
