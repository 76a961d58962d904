// Matrix products: of floats by OpenBLAS, on the calling thread alone, and of integers and tiny matrices by
// loops of our own.
#include <dlfcn.h>

#include <algorithm>
#include <atomic>
#include <mutex>

#include "bridge/exports.h"
#include "memory/registry.h"

namespace tilewise {
namespace {

template <class T>
using Gemm = void (*)(int order, int transpose_left, int transpose_right, int rows, int columns, int depth,
                      T alpha, const T* left, int left_stride, const T* right, int right_stride, T beta,
                      T* result, int result_stride);

template <class T>
using Gemv = void (*)(int order, int transpose, int rows, int columns, T alpha, const T* matrix, int stride,
                      const T* vector, int vector_step, T beta, T* result, int result_step);
template <class T>
using Syrk = void (*)(int order, int triangle, int transpose, int side, int depth, T alpha, const T* matrix,
                      int stride, T beta, T* result, int result_stride);

template <class T>
std::atomic<Syrk<T>> syrk{nullptr};
template <class T>
std::atomic<Gemm<T>> gemm{nullptr};
template <class T>
std::atomic<Gemv<T>> gemv{nullptr};

// These are the codes of the CBLAS interface.
constexpr int kRowMajor = 101, kAsItIs = 111, kTransposed = 112, kUpper = 121;

Value load_blas(const Call& call) {
  static std::mutex mutex;
  const std::lock_guard lock(mutex);
  if (gemm<double> != nullptr) return {};
  void* library = dlopen(call[0].text().c_str(), RTLD_NOW | RTLD_LOCAL);
  if (library == nullptr) throw Failure("SETUP", std::string("OpenBLAS did not load: ") + dlerror());
  const auto look_up = [library](const char* name) {
    void* function = dlsym(library, name);
    if (function == nullptr) throw Failure("SETUP", std::string("OpenBLAS lacks the function ") + name);
    return function;
  };
  // Tasks are parallel already, and with more threads the rounding would depend on their number.
  reinterpret_cast<void (*)(int)>(look_up("scipy_openblas_set_num_threads"))(1);
  gemv<float> = reinterpret_cast<Gemv<float>>(look_up("scipy_cblas_sgemv"));
  gemv<double> = reinterpret_cast<Gemv<double>>(look_up("scipy_cblas_dgemv"));
  syrk<float> = reinterpret_cast<Syrk<float>>(look_up("scipy_cblas_ssyrk"));
  syrk<double> = reinterpret_cast<Syrk<double>>(look_up("scipy_cblas_dsyrk"));
  gemm<float> = reinterpret_cast<Gemm<float>>(look_up("scipy_cblas_sgemm"));
  gemm<double> = reinterpret_cast<Gemm<double>>(look_up("scipy_cblas_dgemm"));
  finish_calls_before_exit();
  return {};
}

// The `Products` of src/array/routines/matmul.ts.
struct Product {
  explicit Product(const Value& value)
      : count(value["count"].count()),
        rows(value["rows"].count()),
        columns(value["columns"].count()),
        depth(value["depth"].count()),
        is_left_transposed(value["isLeftTransposed"].flag()),
        is_right_transposed(value["isRightTransposed"].flag()),
        adds(value["adds"].flag()),
        is_symmetric(value["isSymmetric"].flag()) {
    const double cells = static_cast<double>(count) * static_cast<double>(rows) *
                         static_cast<double>(columns) * static_cast<double>(depth);
    require(cells > 0 && cells < 0x1p60 && std::max({rows, columns, depth}) <= INT32_MAX,
            "matrices of a block's size");
  }

  size_t count, rows, columns, depth;
  bool is_left_transposed, is_right_transposed, adds, is_symmetric;
};

template <class T>
void multiply_by_blas(const Product& product, const T* left, const T* right, T* result) {
  const Gemm<T> function = gemm<T>;
  require(function != nullptr, "OpenBLAS to be loaded");
  const auto rows = static_cast<int>(product.rows), columns = static_cast<int>(product.columns),
             depth = static_cast<int>(product.depth);
  if (rows == 1 || columns == 1) {
    // BLAS's product of two matrices would first copy the large one into panels.
    const int length = std::max(rows, columns);
    const bool is_depth_fastest = columns == 1 ? !product.is_left_transposed : product.is_right_transposed;
    const int slow = is_depth_fastest ? length : depth, fast = is_depth_fastest ? depth : length;
    return gemv<T>.load()(kRowMajor, is_depth_fastest ? kAsItIs : kTransposed, slow, fast, 1,
                          columns == 1 ? left : right, fast, columns == 1 ? right : left, 1,
                          product.adds ? 1 : 0, result, 1);
  }
  if (product.is_symmetric) {
    require(rows == columns, "a square result");
    return syrk<T>.load()(kRowMajor, kUpper, product.is_left_transposed ? kTransposed : kAsItIs, rows, depth,
                          1, left, product.is_left_transposed ? rows : depth, product.adds ? 1 : 0, result,
                          columns);
  }
  function(kRowMajor, product.is_left_transposed ? kTransposed : kAsItIs,
           product.is_right_transposed ? kTransposed : kAsItIs, rows, columns, depth, 1, left,
           product.is_left_transposed ? rows : depth, right, product.is_right_transposed ? depth : columns,
           product.adds ? 1 : 0, result, columns);
}

// The product by plain loops.
template <class T>
void multiply_plainly(const Product& product, const T* left, const T* right, T* result) {
  const auto [count, rows, columns, depth, is_left_transposed, is_right_transposed, adds, is_symmetric] =
      product;
  if (!adds) std::fill_n(result, rows * columns, T{0});
  const size_t row_step = is_left_transposed ? 1 : depth, depth_step = is_left_transposed ? rows : 1;
  for (size_t row = 0; row < rows; ++row) {
    const T* factors = left + row * row_step;
    T* __restrict totals = result + row * columns;
    // Either way, the innermost loop follows the right matrix's memory.
    for (size_t column = 0; is_right_transposed && column < columns; ++column) {
      for (size_t step = 0; step < depth; ++step)
        totals[column] += factors[step * depth_step] * right[column * depth + step];
    }
    for (size_t step = 0; !is_right_transposed && step < depth; ++step) {
      const T factor = factors[step * depth_step];
      for (size_t column = 0; column < columns; ++column)
        totals[column] += factor * right[step * columns + column];
    }
  }
}

// The `Borrowed` cells of src/array/run/stage-task.ts.
template <class T>
struct Panels {
  Panels(const Value& value, size_t count)
      : cells(value["memory"], value["offset"].count() + count), data(cells.data + value["offset"].count()) {}

  Cells<T> cells;
  const T* data;
};

constexpr size_t kMostPlainSteps = 128;

template <class T>
void multiply_all(const Call& call) {
  const Product product(call[1]);
  const size_t left_cells = product.rows * product.depth, right_cells = product.depth * product.columns,
               result_cells = product.rows * product.columns;
  const Panels<T> left(call[2], product.count * left_cells), right(call[3], product.count * right_cells);
  const Cells<T> result(call[4], product.count * result_cells);
  // BLAS has no integers, and for a tiny product its call takes longer than the arithmetic.
  auto* multiply = multiply_plainly<T>;
  if constexpr (std::is_floating_point_v<T>) {
    if (result_cells * product.depth > kMostPlainSteps) multiply = multiply_by_blas<T>;
  }
  for (size_t index = 0; index < product.count; ++index) {
    multiply(product, left.data + index * left_cells, right.data + index * right_cells,
             result.data + index * result_cells);
  }
}

Value multiply_matrices(const Call& call) {
  const std::string& type = call[0].text();
  if (type == "float32") {
    multiply_all<float>(call);
  } else if (type == "float64") {
    multiply_all<double>(call);
  } else {
    require(type == "int64", "a type that has a product");
    multiply_all<uint64_t>(call);  // Unsigned arithmetic wraps, and gives the bits that signed would.
  }
  return {};
}

// Copies the upper triangle of each of some square matrices to the lower.
Value mirror_triangles(const Call& call) {
  const size_t count = call[0].count(), side = call[1].count();
  with_cell_type(call[2].count(), [&]<class T>(T) {
    const Cells<T> cells(call[3], count * side * side);
    // A band of columns is finished before the next, so that the rows that it reads stay in the cache.
    constexpr size_t kBand = 8;
    for (T* matrix = cells.data; matrix < cells.data + count * side * side; matrix += side * side) {
      for (size_t left = 0; left < side; left += kBand) {
        for (size_t row = left + 1; row < side; ++row) {
          for (size_t column = left; column < std::min(left + kBand, row); ++column)
            matrix[row * side + column] = matrix[column * side + row];
        }
      }
    }
  });
  return {};
}

}  // namespace

Exports matmul_exports() {
  return {{"loadBlas", load_blas},
          {"multiplyMatrices", multiply_matrices},
          {"mirrorTriangles", mirror_triangles}};
}

}  // namespace tilewise
