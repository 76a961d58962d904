// Turns each rule of reducer_rules.h into the loops of a Reducer.
#include "kernels/loops/partials.h"
#include "kernels/loops/windows.h"

namespace tilewise::INSTRUCTION_SET {
namespace {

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

  // Reduces many short rows into one, such as the pixels of an image into its channels. Each column is
  // gathered first, since a loop along a row would be all overhead.
  static void reduce_columns(const Results& results, const Matrix& matrix) {
    constexpr size_t kBand = 512;
    Input values[kBand];
    int64_t positions[kBand];
    for (size_t top = 0; top < matrix.rows; top += kBand) {
      const size_t height = smaller(kBand, matrix.rows - top);
      for (size_t column = 0; column < matrix.columns; ++column) {
        for (size_t row = 0; row < height; ++row) {
          const size_t cell = (top + row) * matrix.columns + column;
          values[row] = static_cast<const Input*>(matrix.values)[cell];
          if constexpr (Rule::kTakesPositions) positions[row] = matrix.positions[cell];
        }
        const size_t result = matrix.first + column;
        results.set(result, Rule::include_many(results.get(result), values, positions, height));
      }
    }
  }

  static void reduce(State state, const Matrix& matrix) {
    constexpr size_t kMostGatheredColumns = 7, kLeastGatheredRows = 32;
    const Results results(state);
    const size_t columns = matrix.columns;
    if (matrix.column_step == 1 && matrix.row_step == 0 && columns <= kMostGatheredColumns &&
        matrix.rows >= kLeastGatheredRows)
      return reduce_columns(results, matrix);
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
    // The results of a state that is larger than the cache are asked for well before they are needed.
    constexpr size_t kCachedBytes = 1 << 20, kLead = 16;
    const size_t prefetched = state.cells * Results::kSize > kCachedBytes ? count : 0;
    const Results results(state);
    for (size_t index = 0; index < count; ++index) {
      if (index + kLead < prefetched && cells[index + kLead] >= 0)
        results.prefetch(static_cast<size_t>(cells[index + kLead]));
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
  void (*slide)(const Windows&) = nullptr;
  // The sums that widen their cells are only ever part of a program.
  if constexpr (!Rule::kTakesPositions && std::is_same_v<typename Made::Input, typename Made::Output>)
    slide = Slider<Rule>::run;
  add_reducer(operation, type,
              {sizeof(typename Made::Input), Made::Results::kSize, sizeof(typename Made::Output),
               Rule::kTakesPositions, Made::reset, Made::reduce, Made::scatter,
               Made::kFlushes ? Made::flush : nullptr, Made::merge, Made::finish, slide});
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
