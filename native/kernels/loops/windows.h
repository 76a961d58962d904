// The loop that reduces sliding windows, for any rule of reducer_rules.h.
#pragma once

#include "kernels/loops/partials.h"

namespace tilewise::INSTRUCTION_SET {
namespace {

template <class Rule>
constexpr bool kIsSpread = false;
template <bool kSkipNaN>
constexpr bool kIsSpread<SquaredDeviations<kSkipNaN>> = true;

// A running mean would lose the digits of a small spread round a large value. So for a spread, each lane's
// values are taken relative to its first finite one, which lies in every window that they go into.
template <class Rule>
struct Origins {
  using Input = typename Rule::Input;

  explicit Origins([[maybe_unused]] size_t lanes) {
    if constexpr (kIsSpread<Rule>) {
      for (size_t lane = 0; lane < lanes; ++lane) values[lane] = __builtin_nan("");
    }
  }

  Input relative([[maybe_unused]] size_t lane, Input value) {
    if constexpr (kIsSpread<Rule>) {
      const bool is_first = (values[lane] != values[lane]) & (value - value == 0);
      const double origin = is_first ? value : values[lane];
      values[lane] = origin;
      return value - (origin == origin ? origin : 0);
    } else {
      return value;
    }
  }

  Input values[kMostWindowLanes];
};

// Reduces sliding windows as van Herk, and Gil and Werman, describe. The axis is cut into segments as long as
// a window, so that each window is the end of one segment and the start of the next. A pass backward gives
// the partial result of each end, and a pass forward that of each start. Several lanes go together, which
// are neighbouring cells of the last axis if that is long enough, and otherwise neighbouring segments.
template <class Rule>
class Slider {
  using Input = typename Rule::Input;
  using Results = Partials<typename Rule::Partial>;
  using Output = decltype(Rule::finish(Rule::empty()));
  static constexpr size_t kLeastAdjacentLanes = 8, kMostLanesApart = 16;

 public:
  static void run(const Windows& windows) {
    const auto [values, results, outer, length, inner, width, lanes, partials] = windows;
    const size_t segment_cells = width * inner;
    for (size_t line = 0; line < outer; ++line) {
      const Input* from = static_cast<const Input*>(values) + line * (length + width - 1) * inner;
      Output* to = static_cast<Output*>(results) + line * length * inner;
      for (size_t done = 0; done < length;) {
        const size_t count = smaller(width, length - done);
        size_t segments = 1;
        if (inner >= kLeastAdjacentLanes) {
          for (size_t cell = 0; cell < inner; cell += lanes)
            slide<true>(windows, from + cell, to + cell, count, smaller(lanes, inner - cell));
        } else {
          segments = smaller(smaller(lanes, kMostLanesApart), (length - done) / count);
          for (size_t cell = 0; cell < inner; ++cell)
            slide<false>(windows, from + cell, to + cell, count, segments);
        }
        done += segments * count;
        from += segments * segment_cells;
        to += segments * segment_cells;
      }
    }
  }

 private:
  // Gives the first `count` results of one segment in each lane.
  template <bool kAreAdjacent>
  static void slide(const Windows& windows, const Input* values, Output* results, size_t count,
                    size_t lanes) {
    const size_t width = windows.width, inner = windows.inner;
    const size_t apart = kAreAdjacent ? 1 : width * inner;
    // Row n has the ends from cell n on. Row `width` starts out empty, and then has the starts.
    const Results rows(windows.partials);
    const size_t starts = width * lanes;
    Origins<Rule> of_ends(lanes), of_starts(lanes);
    for (size_t lane = 0; lane < lanes; ++lane) rows.set(starts + lane, Rule::empty());
    for (size_t row = width; row-- > 0;) {
      INDEPENDENT_ITERATIONS
      for (size_t lane = 0; lane < lanes; ++lane) {
        const Input value = of_ends.relative(lane, values[row * inner + lane * apart]);
        rows.set(row * lanes + lane, Rule::include(rows.get((row + 1) * lanes + lane), value, 0));
      }
    }
    for (size_t lane = 0; lane < lanes; ++lane) results[lane * apart] = Rule::finish(rows.get(lane));
    for (size_t row = 1; row < count; ++row) {
      INDEPENDENT_ITERATIONS
      for (size_t lane = 0; lane < lanes; ++lane) {
        const Input value = of_starts.relative(lane, values[(width + row - 1) * inner + lane * apart]);
        auto start = Rule::include(rows.get(starts + lane), value, 0);
        rows.set(starts + lane, start);
        if constexpr (kIsSpread<Rule>) start.second += of_starts.values[lane] - of_ends.values[lane];
        results[row * inner + lane * apart] = Rule::finish(Rule::merge(rows.get(row * lanes + lane), start));
      }
    }
  }
};

}  // namespace
}  // namespace tilewise::INSTRUCTION_SET
