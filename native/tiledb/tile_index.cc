#include "tiledb/tile_index.h"

#include "tiledb/tile_framing.h"

namespace tilewise::tiledb {
namespace {

using chunks::File, chunks::Source, chunks::Target, chunks::take, chunks::verify;

// A list of offsets can be far larger than a read, so it is loaded in pages of this many.
constexpr uint64_t kPageTiles = 2048;
constexpr uint64_t kOffsetBytes = sizeof(uint64_t);

// Reads some of a generic tile that must decode to `size` bytes.
//
// A generic tile is a uint32 format, a uint64 stored size, a uint64 decoded size, a uint8 datatype, a uint64
// cell size, a uint8 kind of encryption, a pipeline after its uint32 size, and then a tile.
void read_generic_tile(const File& file, uint64_t place, uint64_t size, uint64_t offset, Target target) {
  constexpr size_t kFixedBytes = 34;
  // A pipeline is a uint32 chunk size, a uint32 count of filters, and then each filter's code and options.
  constexpr size_t kPipelineStartBytes = 9;
  std::array<std::byte, kFixedBytes + kPipelineStartBytes> bytes;
  file.read(place, bytes);
  Source header = bytes;
  take<uint32_t>(header);
  const uint64_t stored_size = take<uint64_t>(header);
  verify(take<uint64_t>(header) == size, "a fragment lists the wrong number of tiles");
  take(header, sizeof(uint8_t) + sizeof(uint64_t));
  verify(take<uint8_t>(header) == 0, "a fragment's metadata is encrypted");
  const uint64_t pipeline_size = take<uint32_t>(header);
  take<uint32_t>(header);
  const uint32_t filter_count = take<uint32_t>(header);
  const bool is_gzipped = filter_count == 1 && take<FilterCode>(header) == FilterCode::kGzip;
  verify(is_gzipped || filter_count == 0, "a fragment's metadata is under unusual filters");

  TileFraming framing(size, 1, std::vector(filter_count, FilterCode::kGzip));
  const auto tile = chunks::ChunkBytes::make(framing);
  tile->open(file, {place + kFixedBytes + pipeline_size, stored_size});
  tile->request(offset, target);
  tile->finish();
}

// The list is a uint64 count, and then the offsets. A tile ends where the next starts, or with its file.
std::vector<uint64_t> read_offsets(const TileIndex::TileFile& file, uint64_t first_tile) {
  const uint64_t tile_count = cell_count(file.tiles.shape);
  std::vector<uint64_t> offsets(std::min(kPageTiles + 1, tile_count - first_tile));
  read_generic_tile(File(file.metadata_path), file.offsets_place, (1 + tile_count) * kOffsetBytes,
                    (1 + first_tile) * kOffsetBytes, std::as_writable_bytes(std::span(offsets)));
  if (offsets.size() <= kPageTiles) offsets.push_back(file.size);
  verify(std::is_sorted(offsets.begin(), offsets.end()), "a fragment's tiles are out of order");
  return offsets;
}

}  // namespace

TileIndex::TileIndex(std::vector<TileFile> files, Extents tile_order, const chunks::Framing& framing)
    : files_(std::move(files)),
      tile_order_(std::move(tile_order)),
      plain_tile_size_(framing.is_plain ? std::optional(framing.sizes.plain_chunk()) : std::nullopt) {}

chunks::ChunkPlace TileIndex::find(size_t layer, const Extents& chunk) {
  const TileFile& file = files_.at(layer);
  uint64_t tile = 0;
  for (const int64_t place : tile_order_) {
    const auto axis = static_cast<size_t>(place);
    const auto count = static_cast<uint64_t>(file.tiles.shape.at(axis));
    const auto index = static_cast<uint64_t>(chunk.at(axis) - file.tiles.start[axis]);
    require(index < count, "a tile of this fragment");
    tile = tile * count + index;
  }
  if (plain_tile_size_) return {file.path, file.size, {tile * *plain_tile_size_, *plain_tile_size_}};

  const uint64_t first_tile = tile - tile % kPageTiles;
  Page& page = pages_[(layer + tile / kPageTiles) % pages_.size()];
  if (page.offsets.empty() || page.layer != layer || page.first_tile != first_tile)
    page = {layer, first_tile, read_offsets(file, first_tile)};
  const uint64_t start = page.offsets.at(tile - first_tile), stop = page.offsets.at(tile - first_tile + 1);
  return {file.path, file.size, {start, stop - start}};
}

}  // namespace tilewise::tiledb
