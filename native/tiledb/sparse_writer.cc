// Writes rows that are in any order to a sparse array, as one fragment.
//
// libtiledb's own sort takes many times as long as the rest of its write. So where we can, we sort the rows,
// and submit them in global order, a batch at a time. libtiledb still checks the order, the domain and the
// duplicates.
#include <algorithm>
#include <array>
#include <bit>
#include <cstring>
#include <span>

#include "bridge/exports.h"
#include "memory/registry.h"
#include "tiledb/global_order.h"
#include "tiledb/query.h"

namespace tilewise {
namespace tiledb {
namespace {

constexpr Code kColumnMajor = 1, kGlobalOrder = 2, kUnordered = 3, kHilbert = 4;
constexpr Code kFloat32 = 2, kFloat64 = 3;

// About so many bytes of rows are submitted at once, so that libtiledb's copies of them stay in the cache.
constexpr size_t kBatchBytes = 1 << 20;

// Sorted rows lie all over their columns, so each cell is asked for this many rows before it is copied.
constexpr size_t kPrefetchedRows = 32;

using Rows = std::span<const uint64_t>;

// The used part of a `QueryBuffer`. It is empty if the field has no such buffer.
Bytes bytes_of(const Value& buffer) {
  if (buffer.absent()) return {};
  Bytes bytes = memory_of(buffer.at(0));
  require(buffer.at(1).count() <= bytes.size, "a buffer inside its memory");
  bytes.size = buffer.at(1).count();
  return bytes;
}

// The cells of one dimension or attribute, and the buffers in which a batch of them is gathered.
class Column {
 public:
  Column(const Value& field, size_t rows)
      : name_(field["name"].text()),
        rows_(rows),
        data_(bytes_of(field["data"])),
        offsets_(bytes_of(field["offsets"])),
        validity_(bytes_of(field["validity"])) {
    require(offsets_.size == 0 ? data_.size % rows == 0 : offsets_.size == rows * sizeof(uint64_t),
            "a cell for each row");
    require(validity_.size == 0 || validity_.size == rows, "a validity for each row");
  }

  const Bytes& data() const { return data_; }
  size_t bytes() const { return data_.size + offsets_.size + validity_.size; }

  // Gives a query the cells of some rows, in their order.
  void attach(OpenQuery& query, Rows rows) {
    if (offsets_.size > 0) {
      gather_variable(query, rows);
    } else {
      gather_fixed(data_, rows, reserve(query, OpenQuery::kData, rows.size() * (data_.size / rows_)));
    }
    if (validity_.size > 0) gather_fixed(validity_, rows, reserve(query, OpenQuery::kValidity, rows.size()));
  }

 private:
  // Attaches a buffer of `size` bytes to the query, for the caller to fill.
  std::byte* reserve(OpenQuery& query, OpenQuery::Part part, size_t size) {
    std::vector<std::byte>& buffer = batch_[part];
    // libtiledb refuses the null pointer of an empty vector.
    buffer.resize(std::max(size, size_t{1}));
    query.attach(name_, part, {buffer.data(), buffer.size(), nullptr}, size);
    return buffer.data();
  }

  void gather_fixed(const Bytes& cells, Rows rows, std::byte* target) const {
    const auto copy = [rows, target, source = cells.data](size_t size) {
      for (size_t place = 0; place < rows.size(); ++place) {
        if (place + kPrefetchedRows < rows.size())
          __builtin_prefetch(source + rows[place + kPrefetchedRows] * size);
        std::memcpy(target + place * size, source + rows[place] * size, size);
      }
    };
    const size_t size = cells.size / rows_;
    if (size > sizeof(uint64_t) || !std::has_single_bit(size)) return copy(size);
    // A size that the compiler knows makes each copy one instruction.
    with_integer_type(size, [&](auto cell) __attribute__((flatten)) { copy(sizeof(cell)); });
  }

  std::span<const std::byte> variable_cell(size_t row) const {
    uint64_t bounds[2] = {0, data_.size};
    std::memcpy(bounds, offsets_.data + row * sizeof(uint64_t),
                row + 1 < rows_ ? sizeof(bounds) : sizeof(uint64_t));
    require(bounds[0] <= bounds[1] && bounds[1] <= data_.size, "offsets that rise within the data");
    return {data_.data + bounds[0], data_.data + bounds[1]};
  }

  void gather_variable(OpenQuery& query, Rows rows) {
    std::byte* offsets = reserve(query, OpenQuery::kOffsets, rows.size() * sizeof(uint64_t));
    uint64_t size = 0;
    for (size_t place = 0; place < rows.size(); ++place) {
      std::memcpy(offsets + place * sizeof(size), &size, sizeof(size));
      size += variable_cell(rows[place]).size();
    }
    std::byte* target = reserve(query, OpenQuery::kData, size);
    for (const uint64_t row : rows) target = std::ranges::copy(variable_cell(row), target).out;
  }

  std::string name_;
  size_t rows_;
  Bytes data_, offsets_, validity_;
  std::array<std::vector<std::byte>, 3> batch_;
};

// Whether the user has asked libtiledb to drop duplicates, which its writer in global order does wrongly.
bool drops_duplicates(const Context& context) {
  Text value = nullptr;
  Error* error = nullptr;
  const bool failed = api().config_get(context.config(), "sm.dedup_coords", &value, &error) != 0;
  const Owned<Error> owned(error);
  return failed || (value != nullptr && std::string_view(value) == "true");
}

class SparseWriter {
 public:
  SparseWriter(std::shared_ptr<OpenArray> array, size_t rows, const Value::List& fields)
      : array_(std::move(array)),
        context_(*array_->context),
        schema_(context_.make(&Api::array_get_schema, array_->handle)),
        capacity_(context_.get(&Api::array_schema_get_capacity, schema_)),
        rows_(rows),
        fields_(fields) {
    require(rows > 0, "some rows");
    for (const Value& field : fields) bytes_ += columns_.emplace_back(field, rows).bytes();
  }

  // Writes the rows, and gives the fragment's URI.
  Value write() {
    const auto dimensions = integer_dimensions();
    const Code cell_order = context_.get(&Api::array_schema_get_cell_order, schema_);
    const Code tile_order = context_.get(&Api::array_schema_get_tile_order, schema_);
    if (!dimensions || cell_order == kHilbert || drops_duplicates(context_) || has_too_large_batches())
      return write_unordered();
    const auto order = sort_in_global_order(
        *dimensions, rows_, {.tiles = tile_order == kColumnMajor, .cells = cell_order == kColumnMajor});
    // A row outside the domain has no place in the order. libtiledb will refuse it.
    if (!order) return write_unordered();
    return write_in_order(*dimensions, {reinterpret_cast<const uint64_t*>(order->data), rows_});
  }

 private:
  // The coordinates on every dimension, if all are integers or times.
  std::optional<std::vector<Coordinates>> integer_dimensions() const {
    const auto domain = context_.make(&Api::array_schema_get_domain, schema_);
    std::vector<Coordinates> dimensions(context_.get(&Api::domain_get_ndim, domain));
    require(dimensions.size() <= columns_.size(), "a field for each dimension");
    for (uint32_t axis = 0; axis < dimensions.size(); ++axis) {
      const auto dimension = context_.make(&Api::domain_get_dimension_from_index, domain, axis);
      const Code type = context_.get(&Api::dimension_get_type, dimension);
      const bool is_text = context_.get(&Api::dimension_get_cell_val_num, dimension) == kVariableLength;
      if (is_text || type == kFloat32 || type == kFloat64) return std::nullopt;

      const size_t size = api().datatype_size(type);
      require(size <= sizeof(uint64_t) && columns_[axis].data().size == rows_ * size,
              "coordinates of the dimension's type");
      const auto value_at = [size](Data values, size_t index) {
        // On little-endian processors, a narrower integer is the first bytes of a wider one.
        uint64_t bits = 0;
        std::memcpy(&bits, static_cast<const std::byte*>(values) + index * size, size);
        return bits;
      };
      const Data bounds = context_.get(&Api::dimension_get_domain, dimension);
      const Data tile = context_.get(&Api::dimension_get_tile_extent, dimension);
      dimensions[axis] = {columns_[axis].data().data, size, value_at(bounds, 0), value_at(bounds, 1),
                          tile ? value_at(tile, 0) : 0};
    }
    return dimensions;
  }

  Value write_unordered() const {
    OpenQuery query(array_, kUnordered);
    query.attach_all(fields_);
    query.submit();
    return query.written_fragments().at(0);
  }

  // A batch fills whole data tiles, since libtiledb copies the rest cell by cell.
  size_t rows_per_batch() const {
    return capacity_ * std::max<uint64_t>(1, kBatchBytes * rows_ / bytes_ / capacity_);
  }

  // A batch is held three times: by us, and by libtiledb before and after its filters. An unordered write
  // holds all the rows twice, which is less if one data tile has over two thirds of them.
  bool has_too_large_batches() const { return bytes_ > kBatchBytes && capacity_ > rows_ * 2 / 3; }

  Value write_in_order(const std::vector<Coordinates>& dimensions, Rows order) {
    const bool allows_duplicates = context_.get(&Api::array_schema_get_allows_dups, schema_) != 0;
    const auto repeats_previous = [&](size_t place) {
      return std::ranges::all_of(dimensions, [&](const Coordinates& dimension) {
        const size_t size = dimension.item_size;
        return std::memcmp(dimension.data + order[place] * size, dimension.data + order[place - 1] * size,
                           size) == 0;
      });
    };
    OpenQuery query(array_, kGlobalOrder);
    const size_t batch = rows_per_batch();
    for (size_t start = 0, stop = 0; start < rows_; start = stop) {
      stop += std::min(batch, rows_ - start);
      // libtiledb sees duplicates only within a batch, so a batch must not end between two.
      if (!allows_duplicates && stop < rows_ && repeats_previous(stop)) ++stop;
      for (Column& column : columns_) column.attach(query, order.subspan(start, stop - start));
      query.submit();
    }
    query.finalize();
    return query.written_fragments().at(0);
  }

  std::shared_ptr<OpenArray> array_;
  const Context& context_;
  Owned<Schema> schema_;
  uint64_t capacity_;  // The rows of a data tile.
  size_t rows_;
  size_t bytes_ = 0;
  const Value::List& fields_;
  std::vector<Column> columns_;
};

Value write_sparse(const Call& call) {
  return SparseWriter(call[0].resource<OpenArray>(), call[1].count(), call[2].list()).write();
}

}  // namespace
}  // namespace tiledb

Exports tiledb_sparse_writer_exports() { return {{"writeSparse", tiledb::write_sparse}}; }

}  // namespace tilewise
