// Where the tiles of one attribute lie in the files of some dense fragments, as an index for the chunk
// reader.
#pragma once

#include <array>

#include "chunks/chunk_reader.h"

namespace tilewise::tiledb {

class TileIndex : public chunks::ChunkIndex {
 public:
  // One file of one fragment: the `TileFile` of src/tiledb/direct/native.ts.
  struct TileFile {
    std::string path;
    uint64_t size;
    // The indices of the tiles that it holds.
    Box tiles;
    // The fragment's metadata file, and the place in it of the list of the tiles' offsets.
    std::string metadata_path;
    uint64_t offsets_place;
  };

  // `tile_order` has the axes from slowest to fastest among the tiles of a file.
  TileIndex(std::vector<TileFile> files, Extents tile_order, const chunks::Framing& framing);

  chunks::ChunkPlace find(size_t layer, const Extents& chunk) override;

 private:
  // Some consecutive offsets of one file, and the one after them.
  struct Page {
    size_t layer = 0;
    uint64_t first_tile = 0;
    std::vector<uint64_t> offsets;
  };

  const std::vector<TileFile> files_;
  const Extents tile_order_;
  // The stored size of every tile, if they are unfiltered. Their offsets are then not read.
  const std::optional<uint64_t> plain_tile_size_;
  std::array<Page, 32> pages_;
};

}  // namespace tilewise::tiledb
