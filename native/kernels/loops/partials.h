// How the loops of a reducer reach the partial results in a state.
#pragma once

#include "kernels/loops/reducer_rules.h"

namespace tilewise::INSTRUCTION_SET {
namespace {

// The partial results in a state. Each field has an array of its own, so that neighbouring results load as
// vectors.
template <class Partial>
class Partials;

template <class First, class Second, class Third>
class Partials<Fields<First, Second, Third>> {
  static constexpr bool kHasSecond = !std::is_same_v<Second, Unused>;
  static constexpr bool kHasThird = !std::is_same_v<Third, Unused>;
  static constexpr size_t kFieldSize = kHasSecond ? 8 : sizeof(First);

 public:
  static constexpr size_t kSize = kFieldSize * (1 + kHasSecond + kHasThird);

  explicit Partials(State state)
      : first_(reinterpret_cast<First*>(state.data)),
        second_(reinterpret_cast<Second*>(state.data + kHasSecond * state.cells * kFieldSize)),
        third_(reinterpret_cast<Third*>(state.data + kHasThird * 2 * state.cells * kFieldSize)) {}

  Fields<First, Second, Third> get(size_t cell) const {
    Fields<First, Second, Third> partial{first_[cell]};
    if constexpr (kHasSecond) partial.second = second_[cell];
    if constexpr (kHasThird) partial.third = third_[cell];
    return partial;
  }

  void set(size_t cell, Fields<First, Second, Third> partial) const {
    first_[cell] = partial.first;
    if constexpr (kHasSecond) second_[cell] = partial.second;
    if constexpr (kHasThird) third_[cell] = partial.third;
  }

  void prefetch(size_t cell) const {
    __builtin_prefetch(first_ + cell);
    if constexpr (kHasSecond) __builtin_prefetch(second_ + cell);
    if constexpr (kHasThird) __builtin_prefetch(third_ + cell);
  }

  Second* seconds() const { return second_; }

 private:
  First* first_;
  Second* second_;
  Third* third_;
};

}  // namespace
}  // namespace tilewise::INSTRUCTION_SET
