// The codecs that chunks are stored under. All come from libblosc2, which holds zstd, lz4 and zlib-ng.
#pragma once

#include "chunks/file.h"

namespace tilewise::chunks {

// Each function fills its target exactly, or throws. The source and the target must not overlap.
void decode_zstd_frame(Source source, Target target);
void decode_lz4_block(Source source, Target target);
void decode_zlib_stream(Source source, Target target);

// `width` is the size of the values whose bytes or bits were shuffled.
void unshuffle_bytes(Source source, Target target, size_t width);
void unshuffle_bits(Source source, Target target, size_t width);

}  // namespace tilewise::chunks
