#include "chunks/chunk_bytes.h"

#include <map>
#include <vector>

namespace tilewise::chunks {
namespace {

// A chunk whose bodies are plain. The kernel copies its bytes straight to their targets, and the headers
// among them are set aside and checked.
class PlainChunk : public ChunkBytes {
 public:
  explicit PlainChunk(Framing& framing) : ChunkBytes(framing) {}

  void finish() override {
    file_->read(start_, targets_);
    Source headers = headers_;
    for (const uint64_t segment : header_segments_) {
      const uint64_t size = sizes_.decoded(segment);
      verify(framing_.body_size(take(headers, sizes_.header), size) == size, "a chunk has the wrong size");
    }
    targets_.clear();
    header_segments_.clear();
  }

 private:
  // The most targets that Linux and macOS take in one call.
  static constexpr size_t kMostTargets = 1024;
  // A request adds up to four targets: a header, a body, and a gap before each.
  static constexpr size_t kTargetsPerRequest = 4;

  void begin_chunk() override {
    verify(range_.size == sizes_.plain_chunk(), "a chunk has the wrong size");
    targets_.clear();
    header_segments_.clear();
    checked_segment_ = kNoSegment;
  }

  void request_part(uint64_t segment, uint64_t offset, Target target) override {
    if (targets_.size() + kTargetsPerRequest > kMostTargets) finish();
    const uint64_t header_start =
        range_.offset + sizes_.preamble + segment * (sizes_.header + sizes_.segment);
    if (segment != checked_segment_ && sizes_.header > 0) {
      move_to(header_start);
      append(Target(headers_).subspan(header_segments_.size() * sizes_.header, sizes_.header));
      header_segments_.push_back(segment);
      checked_segment_ = segment;
    }
    move_to(header_start + sizes_.header + offset);
    append(target);
  }

  // Makes the next target get the file's bytes from `position` on.
  void move_to(uint64_t position) {
    if (!targets_.empty() && (position < stop_ || position - stop_ > kBridgedGap)) finish();
    if (targets_.empty()) {
      start_ = stop_ = position;
    } else if (position > stop_) {
      append(Target(gap_).first(position - stop_));
    }
  }

  void append(Target target) {
    targets_.push_back({target.data(), target.size()});
    stop_ += target.size();
  }

  // The read that is being put together covers the file from `start_` to `stop_`.
  uint64_t start_ = 0, stop_ = 0;
  std::vector<iovec> targets_;
  std::vector<uint64_t> header_segments_;
  uint64_t checked_segment_ = kNoSegment;
  std::vector<std::byte> headers_ = std::vector<std::byte>(kMostTargets * sizes_.header);
  std::vector<std::byte> gap_ = std::vector<std::byte>(kBridgedGap);
};

// A chunk under codecs. Its segments have no index, so they are found by hopping from header to header.
class EncodedChunk : public ChunkBytes {
 public:
  explicit EncodedChunk(Framing& framing) : ChunkBytes(framing) {}

 private:
  // The hops through a chunk are remembered, until so many chunks or segments have been seen.
  static constexpr size_t kMostKnownChunks = 256, kMostKnownSegments = 1 << 16;

  void begin_chunk() override {
    if (known_.size() >= kMostKnownChunks || known_segments_ >= kMostKnownSegments) {
      known_.clear();
      known_segments_ = 0;
    }
    starts_ = &known_[{file_->path(), range_.offset}];
    if (starts_->empty()) starts_->push_back(sizes_.preamble);
    decoded_segment_ = kNoSegment;
  }

  void request_part(uint64_t segment, uint64_t offset, Target target) override {
    const uint64_t size = sizes_.decoded(segment);
    if (target.size() == size) return decode(segment, target);
    if (segment != decoded_segment_) {
      decoded_.resize(size);
      decode(segment, decoded_);
      decoded_segment_ = segment;
    }
    std::memcpy(target.data(), decoded_.data() + offset, target.size());
  }

  // Reads bytes that lie `start` into the chunk.
  Source read_stored(uint64_t start, uint64_t size) {
    verify(start <= range_.size && size <= range_.size - start, "a chunk goes beyond its place");
    if (stored_.size() < size) stored_.resize(size);
    const Target bytes = Target(stored_).first(size);
    file_->read(range_.offset + start, bytes);
    return bytes;
  }

  // Learns where the last known segment ends, from its header.
  void hop(Source header) {
    const uint64_t segment = starts_->size() - 1;
    const uint64_t stop =
        starts_->back() + sizes_.header + framing_.body_size(header, sizes_.decoded(segment));
    const bool is_last = segment + 1 == sizes_.segment_count();
    verify(is_last ? stop == range_.size : stop < range_.size, "a chunk does not fill its place");
    starts_->push_back(stop);
    ++known_segments_;
  }

  void decode(uint64_t segment, Target target) {
    while (starts_->size() < segment + 2) hop(read_stored(starts_->back(), sizes_.header));
    const uint64_t size = (*starts_)[segment + 1] - (*starts_)[segment];
    // The next header comes along, which saves a call.
    const bool takes_header = starts_->size() == segment + 2 && segment + 1 < sizes_.segment_count();
    const Source stored = read_stored((*starts_)[segment], size + (takes_header ? sizes_.header : 0));
    if (takes_header) hop(stored.subspan(size));
    try {
      framing_.decode(stored.first(size), target);
    } catch (const Failure& failure) {
      if (failure.code() != std::string_view("STORAGE")) throw;
      throw Damage(file_->path(), failure.what());
    }
  }

  // For each chunk, by its file and its offset, where in it the segments that have been found start.
  std::map<std::pair<std::string, uint64_t>, std::vector<uint64_t>> known_;
  size_t known_segments_ = 0;
  std::vector<uint64_t>* starts_ = nullptr;
  std::vector<std::byte> stored_, decoded_;
  uint64_t decoded_segment_ = kNoSegment;
};

}  // namespace

std::unique_ptr<ChunkBytes> ChunkBytes::make(Framing& framing) {
  if (framing.is_plain) return std::make_unique<PlainChunk>(framing);
  return std::make_unique<EncodedChunk>(framing);
}

void ChunkBytes::open(const File& file, ByteRange range) {
  verify(range.offset <= file.size() && range.size <= file.size() - range.offset,
         "a chunk lies beyond the end of its file");
  file_ = &file;
  range_ = range;
  begin_chunk();
}

void ChunkBytes::request(uint64_t offset, Target target) {
  require(offset <= sizes_.chunk && target.size() <= sizes_.chunk - offset, "bytes inside their chunk");
  uint64_t segment = offset / sizes_.segment;
  for (offset %= sizes_.segment; !target.empty(); ++segment, offset = 0)
    request_part(segment, offset, take(target, std::min<uint64_t>(target.size(), sizes_.segment - offset)));
}

}  // namespace tilewise::chunks
