// How the loop over pieces reads a source by itself. A storage format implements this, and hands it to
// JavaScript as the `NativeReader` of src/core/addon-types.ts.
#pragma once

#include "bridge/value.h"
#include "kernels/strided.h"

namespace tilewise {

class BoxReader : public Resource {
 public:
  // The axes from slowest to fastest, as `read` lays the cells out.
  virtual const Extents& cell_order() const = 0;

  // Fills the start of `target` with the cells of a box.
  virtual void read(const Box& box, const Bytes& target) = 0;
};

}  // namespace tilewise
