// Reads boxes of one dense attribute straight from its fragments' files, without libtiledb.
#include "bridge/exports.h"
#include "kernels/nulls.h"
#include "memory/pool.h"
#include "pipeline/box_reader.h"
#include "tiledb/tile_framing.h"
#include "tiledb/tile_index.h"

namespace tilewise {
namespace tiledb {
namespace {

// `cells` is the `StoredCells` of src/tiledb/direct/native.ts, and `index` the `DirectIndex` that it is in.
chunks::ChunkReader open_cells(const Value& index, const Value& cells) {
  const Bytes& fill = cells["fill"].bytes();
  const chunks::ChunkGrid grid{read_extents(index["tileShape"]), read_extents(index["tileOrigin"]),
                               read_extents(index["cellOrder"]), fill.size};
  std::vector<FilterCode> filters;
  for (const Value& code : cells["filters"].list()) filters.push_back(static_cast<FilterCode>(code.count()));
  auto framing = std::make_unique<TileFraming>(grid.chunk_bytes(), fill.size, std::move(filters));

  std::vector<Box> boxes;
  std::vector<TileIndex::TileFile> files;
  for (const Value& fragment : index["fragments"].list()) {
    const Box box{read_extents(fragment["box"]["start"]), read_extents(fragment["box"]["shape"])};
    require(box.start.size() == grid.chunk_shape.size() && box.shape.size() == box.start.size(),
            "fragments of this array");
    const Value& file = cells["files"].at(files.size());
    const std::string folder = index["uri"].text() + "/__fragments/" + fragment["name"].text() + "/";
    boxes.push_back(box);
    files.push_back({folder + file["name"].text(), file["size"].count(), grid.chunks_under(box),
                     folder + "__fragment_metadata.tdb", file["offsetsPlace"].count()});
  }
  auto tiles = std::make_unique<TileIndex>(std::move(files), read_extents(index["tileOrder"]), *framing);
  return {grid, chunks::Layers(std::move(boxes)), std::move(tiles), std::move(framing), fill};
}

class DirectReader : public BoxReader {
 public:
  // The arguments are those of `createDirectReader` in src/tiledb/direct/native.ts.
  explicit DirectReader(const Call& call)
      : cell_order_(read_extents(call[1])), values_(open_cells(call[0], call[0]["values"])) {
    if (call[2].absent()) return;
    null_fill_ = Bytes::copy_of(call[2].bytes().data, call[2].bytes().size);
    validity_.reset(new chunks::ChunkReader(open_cells(call[0], call[0]["validity"])));
  }

  const Extents& cell_order() const override { return cell_order_; }

  void read(const Box& box, const Bytes& target) override {
    const Extents strides = dense_strides(box.shape, cell_order_);
    try {
      values_.read(box, {target, 0, strides});
      if (!validity_) return;
      const size_t count = cell_count(box.shape);
      const Bytes validity = acquire_buffer(count);
      validity_->read(box, {validity, 0, strides});
      fill_nulls(target, validity, count, null_fill_);
    } catch (const chunks::Damage&) {
      throw;  // libtiledb must not take over, since it gives stray memory for some chunks that do not decode.
    } catch (const Failure& failure) {
      if (failure.code() == std::string_view("STORAGE")) problem = failure.what();
      throw;
    }
  }

  // Why a file could not be read, if one could not and libtiledb might read it.
  std::optional<std::string> problem;

 private:
  const Extents cell_order_;
  chunks::ChunkReader values_;
  std::unique_ptr<chunks::ChunkReader> validity_;
  Bytes null_fill_;
};

Value create_direct_reader(const Call& call) { return std::make_shared<DirectReader>(call); }

Value direct_reader_problem(const Call& call) {
  const auto reader = call[0].resource<DirectReader>();
  return reader->problem ? Value(*reader->problem) : Value();
}

}  // namespace
}  // namespace tiledb

Exports tiledb_direct_reader_exports() {
  using namespace tiledb;
  return {{"createDirectReader", create_direct_reader}, {"directReaderProblem", direct_reader_problem}};
}

}  // namespace tilewise
