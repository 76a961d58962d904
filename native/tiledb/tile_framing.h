// How TileDB stores a tile, as a framing for the chunk reader. TileDB's tile is that reader's chunk, and what
// TileDB calls the chunks of a tile are its segments.
//
// A tile is a uint64 count of segments. A segment is three uint32s (its decoded size, the size of its data,
// and the size of its metadata), then the metadata, and then the data.
#pragma once

#include <array>
#include <vector>

#include "chunks/framing.h"

namespace tilewise::tiledb {

// The filters that can be undone here, by TileDB's codes.
enum class FilterCode : uint8_t {
  kGzip = 1,
  kZstd = 2,
  kLz4 = 3,
  kRle = 4,
  kBitshuffle = 8,
  kByteshuffle = 9
};

class TileFraming : public chunks::Framing {
 public:
  // `filters` are in the order in which they were applied. A cell is one value of `cell_size` bytes.
  TileFraming(uint64_t tile_bytes, size_t cell_size, std::vector<FilterCode> filters);

  uint64_t body_size(chunks::Source header, uint64_t decoded_size) const override;
  void decode(chunks::Source segment, chunks::Target target) override;

 private:
  // What a filter passes to the next.
  struct Stage {
    chunks::Source metadata, data;
  };

  // Each undoes one filter. The data goes to the start of `data_room`.
  Stage unshuffle(FilterCode filter, Stage stage, chunks::Target data_room) const;
  Stage decompress(FilterCode filter, Stage stage, chunks::Target data_room);

  const size_t cell_size_;
  const std::vector<FilterCode> filters_;
  // The stages between filters take turns in these.
  std::array<std::vector<std::byte>, 2> data_, metadata_;
};

}  // namespace tilewise::tiledb
