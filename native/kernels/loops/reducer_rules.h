// What each reduction means. A rule has an `Input`, a `Partial` result, and:
//   empty()                    the partial result of no values
//   include(partial, value, position)    the partial result with one more value
//   include_many(partial, values, positions, count)    the same for many values, faster
//   flush(partial)            optional: takes in values that were added plainly to the second field
//   merge(partial, other)      the partial result of the values of both
//   finish(partial)            the result
// Choices are written as selects, not branches, so that loops over results vectorise.
#pragma once

#include "kernels/loops/loops.h"

namespace tilewise::INSTRUCTION_SET {
namespace {

struct Unused {};

template <class First, class Second = Unused, class Third = Unused>
struct Fields {
  First first;
  Second second{};
  Third third{};
};

// Combines lanes pairwise. Each step has an array of its own, so that all of them stay in registers.
template <class T, size_t kLanes, class Combine>
[[gnu::always_inline]] inline T fold_lanes(const T (&lanes)[kLanes], Combine combine) {
  if constexpr (kLanes == 1) {
    return lanes[0];
  } else {
    T half[kLanes / 2];
#pragma omp simd
    for (size_t lane = 0; lane < kLanes / 2; ++lane)
      half[lane] = combine(lanes[lane], lanes[lane + kLanes / 2]);
    return fold_lanes(half, combine);
  }
}

// Combines `term(0..count)` in independent SIMD lanes, then the lanes pairwise. The number of lanes is the
// same for every instruction set, and so is the rounding.
template <class T, class Term, class Combine>
T in_lanes(size_t count, T identity, Term term, Combine combine) {
  constexpr size_t kLanes = 256 / sizeof(T);
  T total = identity;
  size_t cell = 0;
  if (count >= kLanes) {
    T lanes[kLanes];
    for (size_t lane = 0; lane < kLanes; ++lane) lanes[lane] = term(lane);
    for (cell = kLanes; cell + kLanes <= count; cell += kLanes) {
#pragma omp simd
      for (size_t lane = 0; lane < kLanes; ++lane) lanes[lane] = combine(lanes[lane], term(cell + lane));
    }
    total = combine(total, fold_lanes(lanes, combine));
  }
  for (; cell < count; ++cell) total = combine(total, term(cell));
  return total;
}

template <class Term>
double sum_in_lanes(size_t count, Term term) {
  return in_lanes(count, 0.0, term, [](double a, double b) { return a + b; });
}

template <class T>
struct Add {
  static constexpr T kIdentity = 0;
  T operator()(T a, T b) const { return a + b; }
};

template <class T>
struct Multiply {
  static constexpr T kIdentity = 1;
  T operator()(T a, T b) const { return a * b; }
};

template <class T>
struct Largest {
  using Limits = std::numeric_limits<T>;
  static constexpr T kIdentity = kIsFloat<T> ? T(-Limits::infinity()) : Limits::lowest();
  T operator()(T a, T b) const { return larger(a, b); }
};

template <class T>
struct Smallest {
  using Limits = std::numeric_limits<T>;
  static constexpr T kIdentity = kIsFloat<T> ? Limits::infinity() : Limits::max();
  T operator()(T a, T b) const { return smaller(a, b); }
};

// A reduction that is one associative operation. It converts each value to `T` first.
template <class T, template <class> class Operation, class From = T>
struct Simple {
  using Input = From;
  using Partial = Fields<T>;
  static constexpr bool kTakesPositions = false;

  static Partial empty() { return {Operation<T>::kIdentity}; }
  static Partial include(Partial partial, T value, int64_t) { return {Operation<T>{}(partial.first, value)}; }
  static Partial include_many(Partial partial, const From* values, const int64_t*, size_t count) {
    const auto term = [values](size_t cell) { return static_cast<T>(values[cell]); };
    return include(partial, in_lanes(count, Operation<T>::kIdentity, term, Operation<T>{}), 0);
  }
  static Partial merge(Partial partial, Partial other) { return include(partial, other.first, 0); }
  static T finish(Partial partial) { return partial.first; }
};

// A sum that keeps what each addition rounds away, so that the error does not grow with the number of
// vectors. It converts each value to a double first.
template <class From>
struct CompensatedSum {
  using Input = From;
  using Partial = Fields<double, double>;  // The total, and a small remainder that it lacks.
  static constexpr bool kTakesPositions = false;

  static Partial empty() { return {0, 0}; }
  static Partial include(Partial partial, double value, int64_t) {
    const double total = partial.first + value;
    const double added = total - partial.first;
    const double lost = (partial.first - (total - added)) + (value - added);
    return {total, partial.second + (lost == lost ? lost : 0.0)};  // With an infinite total, `lost` is NaN.
  }
  static Partial include_many(Partial partial, const From* values, const int64_t*, size_t count) {
    const auto term = [values](size_t cell) { return static_cast<double>(values[cell]); };
    return include(partial, sum_in_lanes(count, term), 0);
  }
  // Adding a few hundred rows plainly to the remainder, and then that to the total, is twice as fast.
  static Partial flush(Partial partial) { return include({partial.first, 0}, partial.second, 0); }
  static Partial merge(Partial partial, Partial other) {
    return include({partial.first, partial.second + other.second}, other.first, 0);
  }
  static double finish(Partial partial) { return partial.first + partial.second; }
};

// The sum of squared distances from the mean, merged as Chan, Golub and LeVeque describe.
template <bool kSkipNaN>
struct SquaredDeviations {
  using Input = double;
  using Partial = Fields<double, double, double>;  // The count, the mean and the sum.
  static constexpr bool kTakesPositions = false;

  static bool counts(double value) { return !kSkipNaN || value == value; }

  static Partial empty() { return {0, 0, 0}; }
  static Partial include(Partial partial, double value, int64_t) {
    const double count = partial.first + 1;
    const double distance = value - partial.second;
    const double mean = partial.second + distance / count;
    const double sum = partial.third + distance * (value - mean);
    const bool keep = counts(value);
    return {keep ? count : partial.first, keep ? mean : partial.second, keep ? sum : partial.third};
  }
  static Partial include_many(Partial partial, const double* values, const int64_t*, size_t length) {
    const auto sum_of = [=](auto term) {
      return sum_in_lanes(length,
                          [=](size_t cell) { return counts(values[cell]) ? term(values[cell]) : 0.0; });
    };
    const double count = kSkipNaN ? sum_of([](double) { return 1.0; }) : static_cast<double>(length);
    if (count == 0) return partial;
    const double mean = sum_of([](double value) { return value; }) / count;
    return merge(partial,
                 {count, mean, sum_of([=](double value) { return (value - mean) * (value - mean); })});
  }
  static Partial merge(Partial partial, Partial other) {
    if (other.first == 0) return partial;
    if (partial.first == 0) return other;
    const double count = partial.first + other.first;
    const double distance = other.second - partial.second;
    const double shift = distance * (other.first / count);
    return {count, partial.second + shift, partial.third + other.third + distance * shift * partial.first};
  }
  static double finish(Partial partial) { return partial.third; }
};

// The position of the extreme value: of the first NaN if there is one, and the lowest among ties.
template <class T, template <class> class Extreme>
struct PositionOf {
  using Input = T;
  using Partial = Fields<T, int64_t>;  // The value and its position.
  static constexpr bool kTakesPositions = true;
  static constexpr int64_t kNoPosition = std::numeric_limits<int64_t>::max();

  static bool same(T a, T b) { return (a == b) | ((a != a) & (b != b)); }

  static Partial empty() { return {Extreme<T>::kIdentity, kNoPosition}; }
  static Partial include(Partial partial, T value, int64_t position) {
    const T best = Extreme<T>{}(partial.first, value);
    return {best, smaller(same(best, partial.first) ? partial.second : kNoPosition,
                          same(best, value) ? position : kNoPosition)};
  }
  static Partial include_many(Partial partial, const T* values, const int64_t* positions, size_t count) {
    const T best = Simple<T, Extreme>::include_many({partial.first}, values, nullptr, count).first;
    const auto candidate = [=](size_t cell) {
      const int64_t position = positions[cell];
      return same(values[cell], best) ? position : kNoPosition;
    };
    return include(partial, best, in_lanes(count, kNoPosition, candidate, Smallest<int64_t>{}));
  }
  static Partial merge(Partial partial, Partial other) { return include(partial, other.first, other.second); }
  static int64_t finish(Partial partial) { return partial.second; }
};

}  // namespace
}  // namespace tilewise::INSTRUCTION_SET
