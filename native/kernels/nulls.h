#pragma once

#include "bridge/value.h"

namespace tilewise {

// Overwrites with `fill` each of `count` values whose byte of validity is 0.
void fill_nulls(const Bytes& values, const Bytes& validity, size_t count, const Bytes& fill);

}  // namespace tilewise
