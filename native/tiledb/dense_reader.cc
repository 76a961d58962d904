// Reads boxes of one dense attribute through libtiledb, for the loop over pieces.
#include <algorithm>

#include "bridge/exports.h"
#include "pipeline/box_reader.h"
#include "tiledb/query.h"

namespace tilewise {
namespace tiledb {
namespace {

class DenseReader : public BoxReader {
 public:
  // `attribute` is the `DenseAttribute` of src/core/addon-types.ts.
  DenseReader(std::shared_ptr<OpenArray> array, const Value& attribute)
      : array_(std::move(array)),
        name_(attribute["attribute"].text()),
        item_size_(attribute["itemSize"].count()),
        layout_(code_of(attribute["layout"])),
        shape_(read_extents(attribute["shape"])),
        cell_order_(read_extents(attribute["cellOrder"])),
        tile_shape_(read_extents(attribute["tileShape"])),
        first_tile_shape_(read_extents(attribute["firstTileShape"])) {
    for (const Value& coordinate : attribute["origin"].list()) origin_.push_back(coordinate.bits());
  }

  const Extents& cell_order() const override { return cell_order_; }

  double read(const Box& box, const Bytes& target) override {
    require(box.shape.size() == shape_.size(), "a box of this array");
    std::vector<Bounds> ranges;
    for (size_t axis = 0; axis < shape_.size(); ++axis) {
      const uint64_t first = origin_.at(axis) + static_cast<uint64_t>(box.start[axis]);
      ranges.push_back({first, first + static_cast<uint64_t>(box.shape[axis] - 1)});
    }
    const size_t bytes = cell_count(box.shape) * item_size_;
    OpenQuery query(array_, layout_, ranges);
    query.attach(name_, OpenQuery::kData, target, bytes);
    if (!query.submit() || query.size_of(name_, OpenQuery::kData) != bytes)
      throw Failure("STORAGE", "libtiledb returned only part of the cells asked for");
    return decoded_bytes(box);
  }

 private:
  // The bytes of the tiles that a box touches, not counting any beyond the edges of the rectangle.
  double decoded_bytes(const Box& box) const {
    auto bytes = static_cast<double>(item_size_);
    for (size_t axis = 0; axis < shape_.size(); ++axis) {
      const int64_t tile = tile_shape_.at(axis);
      const int64_t offset = tile - first_tile_shape_.at(axis);
      const auto tile_start = [=](int64_t position) { return (position + offset) / tile * tile - offset; };
      const int64_t start = tile_start(box.start[axis]);
      const int64_t stop = tile_start(box.start[axis] + box.shape[axis] - 1) + tile;
      bytes *= static_cast<double>(std::min(stop, shape_[axis]) - std::max(start, int64_t{0}));
    }
    return bytes;
  }

  const std::shared_ptr<OpenArray> array_;
  const std::string name_;
  const size_t item_size_;
  const Code layout_;
  const Extents shape_, cell_order_, tile_shape_, first_tile_shape_;
  std::vector<uint64_t> origin_;
};

Value create_dense_reader(const Call& call) {
  return std::make_shared<DenseReader>(call[0].resource<OpenArray>(), call[1]);
}

}  // namespace
}  // namespace tiledb

Exports tiledb_dense_reader_exports() { return {{"createDenseReader", tiledb::create_dense_reader}}; }

}  // namespace tilewise
