// Reads boxes of one dense attribute through libtiledb, for the loop over pieces.
#include "bridge/exports.h"
#include "kernels/nulls.h"
#include "memory/pool.h"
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
        cell_order_(read_extents(attribute["cellOrder"])) {
    if (const Value& fill = attribute["fill"]; !fill.absent())
      null_fill_ = Bytes::copy_of(fill.bytes().data, fill.bytes().size);
    for (const Value& coordinate : attribute["origin"].list()) origin_.push_back(coordinate.bits());
  }

  const Extents& cell_order() const override { return cell_order_; }

  void read(const Box& box, const Bytes& target) override {
    require(box.shape.size() == origin_.size(), "a box of this array");
    std::vector<Bounds> ranges;
    for (size_t axis = 0; axis < origin_.size(); ++axis) {
      const uint64_t first = origin_.at(axis) + static_cast<uint64_t>(box.start[axis]);
      ranges.push_back({first, first + static_cast<uint64_t>(box.shape[axis] - 1)});
    }
    const size_t count = cell_count(box.shape), bytes = count * item_size_;
    const bool is_nullable = null_fill_.size > 0;
    const Bytes validity = is_nullable ? acquire_buffer(count) : Bytes{};
    OpenQuery query(array_, layout_, ranges);
    query.attach(name_, OpenQuery::kData, target, bytes);
    if (is_nullable) query.attach(name_, OpenQuery::kValidity, validity, count);
    if (!query.submit() || query.size_of(name_, OpenQuery::kData) != bytes)
      throw Failure("STORAGE", "libtiledb returned only part of the cells asked for");
    if (is_nullable) fill_nulls(target, validity, count, null_fill_);
  }

 private:
  const std::shared_ptr<OpenArray> array_;
  const std::string name_;
  const size_t item_size_;
  const Code layout_;
  const Extents cell_order_;
  Bytes null_fill_;
  std::vector<uint64_t> origin_;
};

Value create_dense_reader(const Call& call) {
  return std::make_shared<DenseReader>(call[0].resource<OpenArray>(), call[1]);
}

}  // namespace
}  // namespace tiledb

Exports tiledb_dense_reader_exports() { return {{"createDenseReader", tiledb::create_dense_reader}}; }

}  // namespace tilewise
