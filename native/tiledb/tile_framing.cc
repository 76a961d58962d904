#include "tiledb/tile_framing.h"

#include "chunks/codecs.h"

namespace tilewise::tiledb {
namespace {

using chunks::Source, chunks::Target, chunks::take, chunks::verify;

// libtiledb cuts a tile into segments of this size, whatever its pipeline says. Every cell size divides it.
constexpr uint64_t kSegmentBytes = 64 * 1024;
constexpr uint64_t kMostMetadataBytes = 4096;
// Bits are shuffled in blocks of this size.
constexpr uint64_t kBitshuffleBlockBytes = 8192;

// The most that filters make of a segment. Run-length coding can triple it, and the others add far less.
uint64_t most_stage_bytes(uint64_t decoded_size) { return 3 * decoded_size + kMostMetadataBytes; }

// Each run is a byte and a big-endian uint16 count.
void decode_runs(Source source, Target target) {
  while (!source.empty()) {
    const Source run = take(source, 3);
    const Target cells = take(target, std::to_integer<size_t>(run[1]) << 8 | std::to_integer<size_t>(run[2]));
    std::fill(cells.begin(), cells.end(), run[0]);
  }
  verify(target.empty(), "the runs of a tile's validity do not add up");
}

void decompress_part(FilterCode filter, Source source, Target target) {
  if (filter == FilterCode::kZstd) return chunks::decode_zstd_frame(source, target);
  if (filter == FilterCode::kLz4) return chunks::decode_lz4_block(source, target);
  if (filter == FilterCode::kGzip) return chunks::decode_zlib_stream(source, target);
  require(filter == FilterCode::kRle, "a filter that it knows");
  decode_runs(source, target);
}

void unshuffle_part(FilterCode filter, Source source, Target target, size_t width) {
  if (filter == FilterCode::kByteshuffle) return chunks::unshuffle_bytes(source, target, width);
  // libtiledb leaves a part of any other size as it is.
  if (source.size() % 8 != 0 || source.size() % width != 0) {
    std::copy(source.begin(), source.end(), target.begin());
    return;
  }
  while (!source.empty()) {
    const uint64_t size = std::min<uint64_t>(source.size(), kBitshuffleBlockBytes);
    chunks::unshuffle_bits(take(source, size), take(target, size), width);
  }
}

}  // namespace

TileFraming::TileFraming(uint64_t tile_bytes, size_t cell_size, std::vector<FilterCode> filters)
    : Framing({.chunk = tile_bytes, .segment = kSegmentBytes, .preamble = 8, .header = 12}, filters.empty()),
      cell_size_(cell_size),
      filters_(std::move(filters)) {
  require(cell_size > 0 && kSegmentBytes % cell_size == 0, "cells that fill a segment");
}

uint64_t TileFraming::body_size(Source header, uint64_t decoded_size) const {
  verify(take<uint32_t>(header) == decoded_size, "a tile is not cut into chunks of the usual size");
  const uint64_t data = take<uint32_t>(header), metadata = take<uint32_t>(header);
  verify(data <= most_stage_bytes(decoded_size) && metadata <= (is_plain ? 0 : kMostMetadataBytes),
         "a chunk of a tile is larger than its filters can make it");
  return data + metadata;
}

void TileFraming::decode(Source segment, Target target) {
  take<uint32_t>(segment);  // The decoded size, which `body_size` has checked.
  const uint32_t data_size = take<uint32_t>(segment);
  const Source metadata = take(segment, take<uint32_t>(segment));
  Stage stage{metadata, take(segment, data_size)};
  for (size_t place = filters_.size(); place-- > 0;) {
    Target room = target;
    if (place > 0) {
      std::vector<std::byte>& buffer = data_[place % 2];
      buffer.resize(std::max<size_t>(buffer.size(), most_stage_bytes(target.size())));
      room = buffer;
    }
    const FilterCode filter = filters_[place];
    const bool is_shuffle = filter == FilterCode::kByteshuffle || filter == FilterCode::kBitshuffle;
    stage = is_shuffle ? unshuffle(filter, stage, room) : decompress(filter, stage, room);
  }
  verify(stage.metadata.empty() && stage.data.size() == target.size(),
         "a chunk of a tile decodes to the wrong size");
}

// The metadata is a uint32 count of parts, a uint32 size for each, and then the earlier filters' metadata.
TileFraming::Stage TileFraming::unshuffle(FilterCode filter, Stage stage, Target data_room) const {
  Target rest = data_room;
  for (uint32_t parts = take<uint32_t>(stage.metadata); parts > 0; --parts) {
    const uint32_t size = take<uint32_t>(stage.metadata);
    unshuffle_part(filter, take(stage.data, size), take(rest, size), cell_size_);
  }
  verify(stage.data.empty(), "a shuffled chunk has bytes left over");
  return {stage.metadata, data_room.first(data_room.size() - rest.size())};
}

// The metadata is a uint32 count of metadata parts, one of data parts, and then each part's decoded and
// stored size. The data is the parts, each compressed alone.
TileFraming::Stage TileFraming::decompress(FilterCode filter, Stage stage, Target data_room) {
  const auto decompress_parts = [&](uint32_t parts, Target room) -> Source {
    Target rest = room;
    for (; parts > 0; --parts) {
      const Target part = take(rest, take<uint32_t>(stage.metadata));
      decompress_part(filter, take(stage.data, take<uint32_t>(stage.metadata)), part);
    }
    return room.first(room.size() - rest.size());
  };
  // The swap moves no bytes, so the metadata that is being read stays where it is.
  std::swap(metadata_[0], metadata_[1]);
  metadata_[0].resize(kMostMetadataBytes);
  const uint32_t metadata_parts = take<uint32_t>(stage.metadata), data_parts = take<uint32_t>(stage.metadata);
  const Source metadata = decompress_parts(metadata_parts, metadata_[0]);
  const Source data = decompress_parts(data_parts, data_room);
  verify(stage.metadata.empty() && stage.data.empty(), "a compressed chunk has bytes left over");
  return {metadata, data};
}

}  // namespace tilewise::tiledb
