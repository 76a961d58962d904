// Turns each rule of reducer_rules.h into the loops of a Reducer.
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

  Second* seconds() const { return second_; }

 private:
  First* first_;
  Second* second_;
  Third* third_;
};

template <class Rule>
struct Loops {
  using Input = typename Rule::Input;
  using Results = Partials<typename Rule::Partial>;
  using Output = decltype(Rule::finish(Rule::empty()));

  static constexpr bool kFlushes = requires { Rule::flush(Rule::empty()); };

  static void reset(State state) {
    const Results results(state);
    for (size_t cell = 0; cell < state.cells; ++cell) results.set(cell, Rule::empty());
  }

  static void reduce(State state, const Matrix& matrix) {
    const Results results(state);
    const size_t columns = matrix.columns;
    for (size_t row = 0; row < matrix.rows; ++row) {
      const Input* values = static_cast<const Input*>(matrix.values) + row * columns;
      const int64_t* positions = Rule::kTakesPositions ? matrix.positions + row * columns : nullptr;
      const size_t first = matrix.first + row * matrix.row_step;
      if (matrix.column_step == 0) {
        results.set(first, Rule::include_many(results.get(first), values, positions, columns));
        continue;
      }
      if constexpr (kFlushes) {
        if (matrix.will_flush) {
          auto* __restrict pending = results.seconds() + first;
          for (size_t column = 0; column < columns; ++column) pending[column] += values[column];
          continue;
        }
      }
      INDEPENDENT_ITERATIONS
      for (size_t column = 0; column < columns; ++column) {
        const int64_t position = Rule::kTakesPositions ? positions[column] : 0;
        results.set(first + column, Rule::include(results.get(first + column), values[column], position));
      }
    }
  }

  static void scatter(State state, const void* values, const int64_t* positions, const int64_t* cells,
                      size_t count) {
    const Results results(state);
    for (size_t index = 0; index < count; ++index) {
      if (cells[index] < 0) continue;
      const auto cell = static_cast<size_t>(cells[index]);
      results.set(cell, Rule::include(results.get(cell), static_cast<const Input*>(values)[index],
                                      Rule::kTakesPositions ? positions[index] : 0));
    }
  }

  static void flush(State state, size_t first, size_t count) {
    const Results results(state);
    if constexpr (kFlushes) {
      INDEPENDENT_ITERATIONS
      for (size_t cell = first; cell < first + count; ++cell)
        results.set(cell, Rule::flush(results.get(cell)));
    }
  }

  static void merge(State state, State other) {
    const Results results(state), others(other);
    for (size_t cell = 0; cell < state.cells; ++cell) {
      results.set(cell, Rule::merge(results.get(cell), others.get(cell)));
    }
  }

  static void finish(State state, void* output) {
    const Results results(state);
    for (size_t cell = 0; cell < state.cells; ++cell) {
      static_cast<Output*>(output)[cell] = Rule::finish(results.get(cell));
    }
  }
};

template <class Rule>
void add(const char* operation, const char* type) {
  using Made = Loops<Rule>;
  add_reducer(operation, type,
              {sizeof(typename Made::Input), Made::Results::kSize, sizeof(typename Made::Output),
               Rule::kTakesPositions, Made::reset, Made::reduce, Made::scatter,
               Made::kFlushes ? Made::flush : nullptr, Made::merge, Made::finish});
}

}  // namespace

void add_reducers() {
  add<CompensatedSum<double>>("sum", "float64");
  // These take narrower cells as they are, which spares the usual sums and means a pass for the cast.
  add<CompensatedSum<float>>("sumAsFloat64", "float32");
  for_numbers([]<class T>(T, const char* type) {
    if constexpr (!kIsFloat<T> && sizeof(T) < sizeof(int64_t)) {
      add<CompensatedSum<T>>("sumAsFloat64", type);
      add<Simple<int64_t, Add, T>>("sumAsInt64", type);
    }
  });
  add<Simple<int64_t, Add>>("sum", "int64");
  add<Simple<double, Multiply>>("prod", "float64");
  add<Simple<int64_t, Multiply>>("prod", "int64");
  add<SquaredDeviations<false>>("deviations", "float64");
  add<SquaredDeviations<true>>("nanDeviations", "float64");
  for_numbers([]<class T>(T, const char* type) {
    add<Simple<T, Largest>>("max", type);
    add<Simple<T, Smallest>>("min", type);
    add<PositionOf<T, Largest>>("argmax", type);
    add<PositionOf<T, Smallest>>("argmin", type);
  });
}

}  // namespace tilewise::INSTRUCTION_SET
