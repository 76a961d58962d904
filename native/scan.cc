// Takes many pieces of dense arrays through a program in one call: read, run, and on to the next.
#include <algorithm>
#include <limits>

#include "bridge/exports.h"
#include "kernels/machine.h"
#include "memory/pool.h"
#include "tiledb/query.h"

namespace tilewise {
namespace {

struct Box {
  Extents start, shape;
  bool operator==(const Box&) const = default;
};

Value span_value(const Value& memory, int64_t offset, const Extents& strides, const Extents& order) {
  Value::List ordered;
  for (const int64_t axis : order)
    ordered.emplace_back(static_cast<double>(strides.at(static_cast<size_t>(axis))));
  return Value::List{memory, static_cast<double>(offset), std::move(ordered)};
}

// The `ScanFeed` of src/core/addon-types.ts: views of one attribute, which one read serves.
class Feed {
 public:
  explicit Feed(const Value& feed)
      : feed_(feed),
        shape_(read_extents(feed["shape"])),
        tile_(read_extents(feed["tile"])),
        tile_offset_(read_extents(feed["tileOffset"])),
        cell_order_(read_extents(feed["cellOrder"])),
        item_size_(feed["itemSize"].count()) {
    for (const Value& view : feed["views"].list()) {
      views_.push_back({view["span"].count(), read_extents(view["origin"]), read_extents(view["axes"]),
                        read_extents(view["steps"])});
    }
  }

  // Reads what a piece needs, and points the spans of the views at it. Returns the bytes that were decoded.
  double load(const Box& piece, const Extents& order, Value::List& spans) {
    const Box hull = hull_of(piece);
    const double decoded = hull == loaded_ ? 0 : read(hull);
    for (const View& view : views_) {
      const Extents first = position(view, piece.start);
      int64_t offset = 0;
      for (size_t source = 0; source < first.size(); ++source)
        offset += (first[source] - hull.start[source]) * strides_[source];
      Extents strides;
      for (size_t axis = 0; axis < view.axes.size(); ++axis) {
        strides.push_back(view.axes[axis] < 0
                              ? 0
                              : view.steps.at(axis) * strides_.at(static_cast<size_t>(view.axes[axis])));
      }
      spans.at(view.span) = span_value(buffer_, offset, strides, order);
    }
    return decoded;
  }

 private:
  struct View {
    size_t span;
    Extents origin, axes, steps;
  };

  Extents position(const View& view, const Extents& place) const {
    require(view.origin.size() == shape_.size(), "a view of this array");
    Extents result = view.origin;
    for (size_t axis = 0; axis < view.axes.size(); ++axis) {
      if (view.axes[axis] >= 0)
        result.at(static_cast<size_t>(view.axes[axis])) += view.steps.at(axis) * place.at(axis);
    }
    return result;
  }

  Box hull_of(const Box& piece) const {
    Extents low(shape_.size(), std::numeric_limits<int64_t>::max()), high(shape_.size(), -1);
    for (const View& view : views_) {
      Extents lowest = piece.start, highest = piece.start;
      for (size_t axis = 0; axis < piece.shape.size(); ++axis)
        (view.steps.at(axis) < 0 ? lowest : highest)[axis] += piece.shape[axis] - 1;
      std::ranges::transform(low, position(view, lowest), low.begin(),
                             [](int64_t a, int64_t b) { return std::min(a, b); });
      std::ranges::transform(high, position(view, highest), high.begin(),
                             [](int64_t a, int64_t b) { return std::max(a, b); });
    }
    for (size_t source = 0; source < low.size(); ++source) high[source] += 1 - low[source];
    return {low, high};
  }

  double read(const Box& hull) {
    std::vector<tiledb::Bounds> ranges;
    auto decoded = static_cast<double>(item_size_);
    for (size_t source = 0; source < shape_.size(); ++source) {
      const int64_t first = hull.start[source], last = first + hull.shape[source] - 1;
      const uint64_t origin = feed_["origin"].at(source).bits();
      ranges.push_back({origin + static_cast<uint64_t>(first), origin + static_cast<uint64_t>(last)});
      const int64_t tile = tile_.at(source), shift = tile_offset_.at(source);
      decoded *= static_cast<double>(std::min(shape_[source], ((last + shift) / tile + 1) * tile - shift) -
                                     std::max(int64_t{0}, (first + shift) / tile * tile - shift));
    }
    strides_.assign(shape_.size(), 0);
    int64_t cells = 1;
    for (auto source = cell_order_.rbegin(); source != cell_order_.rend(); ++source) {
      strides_.at(static_cast<size_t>(*source)) = cells;
      cells *= hull.shape[static_cast<size_t>(*source)];
    }
    const size_t size = static_cast<size_t>(cells) * item_size_;
    if (buffer_.size < size) {
      buffer_ = {};  // The old one goes first, as the budget allows for just one.
      buffer_ = acquire_buffer(size);
    }

    const std::string& name = feed_["attribute"].text();
    tiledb::OpenQuery query(feed_["array"].resource<tiledb::OpenArray>(), tiledb::code_of(feed_["layout"]),
                            ranges);
    query.attach(name, tiledb::OpenQuery::kData, buffer_, size);
    if (!query.submit() || query.size_of(name, tiledb::OpenQuery::kData) != size)
      throw Failure("STORAGE", "libtiledb returned only part of the cells asked for");
    loaded_ = hull;
    return decoded;
  }

  const Value& feed_;
  const Extents shape_, tile_, tile_offset_, cell_order_;
  const size_t item_size_;
  std::vector<View> views_;
  Box loaded_;
  Extents strides_;
  Bytes buffer_;
};

Value scan(const Call& call) {
  const auto program = call[0].resource<Program>();
  std::vector<Extents> cuts;
  for (const Value& positions : call[1].list()) cuts.push_back(read_extents(positions));
  const Extents order = read_extents(call[2]);
  std::vector<Feed> feeds(call[3].list().begin(), call[3].list().end());
  const Value::List& fixed = call[4].list();

  double decoded = 0;
  for (std::vector<size_t> index(cuts.size());;) {
    Box piece;
    for (size_t axis = 0; axis < cuts.size(); ++axis) {
      piece.start.push_back(cuts[axis].at(index[axis]));
      piece.shape.push_back(cuts[axis].at(index[axis] + 1) - piece.start[axis]);
    }
    Value::List spans(fixed.size());
    for (size_t place = 0; place < fixed.size(); ++place) {
      if (fixed[place].absent()) continue;
      const Extents strides = read_extents(fixed[place].at(2));
      int64_t offset = fixed[place].at(1).integer();
      for (size_t axis = 0; axis < cuts.size(); ++axis)
        offset += (piece.start[axis] - cuts[axis][0]) * strides.at(axis);
      spans[place] = span_value(fixed[place].at(0), offset, strides, order);
    }
    for (Feed& feed : feeds) decoded += feed.load(piece, order, spans);
    Extents shape;
    for (const int64_t axis : order) shape.push_back(piece.shape.at(static_cast<size_t>(axis)));
    run_program(*program, shape, std::move(spans));

    size_t axis = cuts.size();
    while (axis > 0 && ++index[axis - 1] == cuts[axis - 1].size() - 1) index[--axis] = 0;
    if (axis == 0) return decoded;
  }
}

}  // namespace

Exports scan_exports() { return {{"scan", scan}}; }

}  // namespace tilewise
