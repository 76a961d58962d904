#include "pipeline/inputs.h"

#include <algorithm>
#include <limits>
#include <numeric>

#include "memory/pool.h"
#include "memory/registry.h"
#include "pipeline/block_grid.h"
#include "pipeline/box_reader.h"

namespace tilewise {
namespace {

// Makes `memory` at least this large. The old buffer goes first, since the budget allows for just one.
void reserve(Bytes& memory, size_t size) {
  if (memory.size >= size) return;
  memory = {};
  memory = acquire_buffer(size);
}

// An array that lies in one piece of memory: the `Layout` of src/core/layouts.ts.
class MemoryInput : public Input {
 public:
  MemoryInput(const Value& description, const Value& layout)
      : Input(description),
        start_(read_extents(layout["start"])),
        cells_{layout["memory"].absent() ? Bytes{} : memory_of(layout["memory"]), layout["offset"].integer(),
               read_extents(layout["strides"])} {}

 private:
  StridedBuffer load(const Box& box) override { return cells_.moved(start_, box.start); }

  const Extents start_;
  const StridedBuffer cells_;
};

// An array in blocks. A box that lies in one block is used in place, and any other is copied together.
class BlocksInput : public Input {
 public:
  BlocksInput(const Value& description, const Value& grid) : Input(description), grid_(grid, item_size_) {}

 private:
  StridedBuffer load(const Box& box) override {
    if (const std::optional<StridedBuffer> found = grid_.find(box)) return *found;
    Extents row_major(box.shape.size());
    std::iota(row_major.begin(), row_major.end(), 0);
    const StridedBuffer gathered = buffer_for(box, row_major);
    grid_.copy(box, gathered);
    return gathered;
  }

  const BlockGrid grid_;
};

// An array in storage.
class ReaderInput : public Input {
 public:
  ReaderInput(const Value& description, const Value& reader, const Value& tiling)
      : Input(description),
        reader_(reader.resource<BoxReader>()),
        shape_(read_extents(tiling["shape"])),
        tile_shape_(read_extents(tiling["tileShape"])),
        first_tile_shape_(read_extents(tiling["firstTileShape"])) {}

 private:
  StridedBuffer load(const Box& box) override {
    const StridedBuffer cells = buffer_for(box, reader_->cell_order());
    read(box, cells.memory);
    return cells;
  }

  bool load_into(const Box& box, const StridedBuffer& target) override {
    const Extents dense = dense_strides(box.shape, reader_->cell_order());
    for (size_t axis = 0; axis < dense.size(); ++axis) {
      if (box.shape[axis] > 1 && target.strides.at(axis) != dense[axis]) return false;
    }
    target.require_room(box.shape, item_size_);
    const size_t skipped = static_cast<size_t>(target.offset) * item_size_;
    const Bytes rest{target.memory.data + skipped, target.memory.size - skipped, target.memory.owner};
    read(box, rest);
    return true;
  }

  // Reads a box, and counts the bytes of the tiles that it touches, but for any beyond the array's edges.
  void read(const Box& box, const Bytes& target) {
    reader_->read(box, target);
    auto bytes = static_cast<double>(item_size_);
    for (size_t axis = 0; axis < shape_.size(); ++axis) {
      const int64_t tile = tile_shape_.at(axis);
      const int64_t offset = tile - first_tile_shape_.at(axis);
      const auto tile_start = [=](int64_t position) { return (position + offset) / tile * tile - offset; };
      const int64_t start = tile_start(box.start.at(axis));
      const int64_t stop = tile_start(box.start[axis] + box.shape[axis] - 1) + tile;
      bytes *= static_cast<double>(std::min(stop, shape_[axis]) - std::max(start, int64_t{0}));
    }
    decoded_bytes_ += bytes;
  }

  const std::shared_ptr<BoxReader> reader_;
  const Extents shape_, tile_shape_, first_tile_shape_;
};

}  // namespace

std::unique_ptr<Input> Input::make(const Value& description) {
  const Value& cells = description["cells"];
  if (!cells["layout"].absent()) return std::make_unique<MemoryInput>(description, cells["layout"]);
  if (!cells["blocks"].absent()) return std::make_unique<BlocksInput>(description, cells["blocks"]);
  return std::make_unique<ReaderInput>(description, cells["reader"], cells["tiling"]);
}

Input::Input(const Value& description)
    : item_size_(description["itemSize"].count()), is_transposed_(description["isTransposed"].flag()) {
  for (const Value& view : description["views"].list()) {
    views_.push_back({view["buffer"].count(),
                      read_extents(view["origin"]),
                      read_extents(view["axes"]),
                      read_extents(view["steps"]),
                      {}});
    require(views_.back().origin.size() == views_.front().origin.size(), "views of one array");
  }
  require(!views_.empty(), "an input that has a view");
}

void Input::bind(const Box& piece, const Extents& order, std::vector<StridedBuffer>& buffers) {
  const Box needed = needed_by(piece);
  // A broadcast input needs the same cells for piece after piece.
  if (needed != loaded_box_) {
    loaded_ = {};  // This lets go of a buffer that may be too small.
    loaded_ = load(needed);
    loaded_box_ = needed;
  }
  for (View& view : views_) {
    StridedBuffer cells = loaded_.moved(needed.start, view.base_position(piece.start));
    cells.strides.clear();
    for (size_t axis = 0; axis < view.axes.size(); ++axis) {
      const int64_t base_axis = view.axes[axis];
      cells.strides.push_back(
          base_axis < 0 ? 0 : view.steps.at(axis) * loaded_.strides.at(static_cast<size_t>(base_axis)));
    }
    if (is_transposed_) {
      reserve(view.transposed, cell_count(piece.shape) * item_size_);
      const StridedBuffer transposed{view.transposed, 0, dense_strides(piece.shape, order)};
      copy_box(permuted(piece.shape, order), item_size_, transposed.permuted(order), cells.permuted(order));
      cells = transposed;
    }
    buffers.at(view.buffer) = std::move(cells);
  }
}

bool Input::copy_to(const Box& piece, const StridedBuffer& target) {
  return load_into(needed_by(piece), target);
}

StridedBuffer Input::buffer_for(const Box& box, const Extents& order) {
  reserve(buffer_, cell_count(box.shape) * item_size_);
  return {buffer_, 0, dense_strides(box.shape, order)};
}

Extents Input::View::base_position(const Extents& position) const {
  Extents result = origin;
  for (size_t axis = 0; axis < axes.size(); ++axis) {
    if (axes[axis] >= 0) result.at(static_cast<size_t>(axes[axis])) += steps.at(axis) * position.at(axis);
  }
  return result;
}

Box Input::needed_by(const Box& piece) const {
  const size_t rank = views_.front().origin.size();
  Extents start(rank, std::numeric_limits<int64_t>::max());
  Extents stop(rank, 0);
  for (const View& view : views_) {
    // These are the corners of the piece that show the lowest and the highest position of the array.
    Extents low_corner = piece.start;
    Extents high_corner = piece.start;
    for (size_t axis = 0; axis < piece.shape.size(); ++axis) {
      Extents& far_corner = view.steps.at(axis) < 0 ? low_corner : high_corner;
      far_corner[axis] += piece.shape[axis] - 1;
    }
    const Extents lowest = view.base_position(low_corner);
    const Extents highest = view.base_position(high_corner);
    for (size_t axis = 0; axis < rank; ++axis) {
      start[axis] = std::min(start[axis], lowest[axis]);
      stop[axis] = std::max(stop[axis], highest[axis] + 1);
    }
  }
  Extents shape(rank);
  for (size_t axis = 0; axis < rank; ++axis) shape[axis] = stop[axis] - start[axis];
  return {start, shape};
}

}  // namespace tilewise
