// The inputs of a pipeline. Each brings the cells that a piece needs into memory, and points the program's
// buffers at them.
#pragma once

#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "kernels/strided.h"

namespace tilewise {

// The `NativeInput` of src/core/addon-types.ts: some views of one array, which one load serves.
class Input {
 public:
  // `description` must outlive the input.
  static std::unique_ptr<Input> make(const Value& description);
  virtual ~Input() = default;

  size_t view_count() const { return views_.size(); }
  // The bytes of the tiles that have been read since the last call.
  double take_decoded_bytes() { return std::exchange(decoded_bytes_, 0); }

  // Loads what a piece needs, and sets the buffer of each view, with its strides in the stage's own axes.
  // `order` is the order in which the program walks those axes.
  void bind(const Box& piece, const Extents& order, std::vector<StridedBuffer>& buffers);

  // For an input whose one view is a plain box: puts a piece's cells straight in their place, if it can.
  bool copy_to(const Box& piece, const StridedBuffer& target);

 protected:
  explicit Input(const Value& description);

  // The cells of a box of the array, from the first on. They stay valid until the next load.
  virtual StridedBuffer load(const Box& box) = 0;
  // Loads a box into `target` with no buffer in between. False if that cannot be done.
  virtual bool load_into(const Box&, const StridedBuffer&) { return false; }

  // A buffer of our own for a box, with the axes of `order` from slowest to fastest.
  StridedBuffer buffer_for(const Box& box, const Extents& order);

  const size_t item_size_;
  double decoded_bytes_ = 0;

 private:
  // The `Transform` of src/array/expr/transform.ts, and the number of the view's buffer in the program.
  struct View {
    size_t buffer;
    Extents origin, axes, steps;
    Bytes transposed;

    Extents base_position(const Extents& position) const;
  };

  // The bounding box of what a piece needs of the array, through all the views.
  Box needed_by(const Box& piece) const;

  std::vector<View> views_;
  const bool is_transposed_;
  std::optional<Box> loaded_box_;
  StridedBuffer loaded_;
  Bytes buffer_;
};

}  // namespace tilewise
