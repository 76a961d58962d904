// The floor for a scan: reads the files of an unfiltered float64 array and sums them, with no checks and no
// plan. Its arguments are the number of runs, that of threads, and the files. It prints the best time and the
// answer as JSON.
#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <numeric>
#include <thread>
#include <vector>

namespace {

// A tile of the benchmark's array is a count of its chunks, and then 32 chunks, each after a header.
constexpr size_t kCountBytes = 8, kHeaderBytes = 12, kChunkBytes = 64 * 1024, kChunks = 32;
constexpr size_t kTileBytes = kCountBytes + kChunks * (kHeaderBytes + kChunkBytes);

using PartialSums = std::array<double, 32>;

void add_chunk(const char* chunk, PartialSums& sums) {
  for (const char* end = chunk + kChunkBytes; chunk < end; chunk += sizeof sums) {
    PartialSums values;
    std::memcpy(values.data(), chunk, sizeof values);
    for (size_t place = 0; place < sums.size(); ++place) sums[place] += values[place];
  }
}

// Sums tiles of a file until there are no more. Several threads share `next_tile`.
double sum_tiles(int file, std::atomic<size_t>& next_tile, std::vector<char>& tile) {
  PartialSums sums{};
  while (pread(file, tile.data(), kTileBytes, static_cast<off_t>(next_tile++ * kTileBytes)) > 0) {
    for (size_t chunk = 0; chunk < kChunks; ++chunk)
      add_chunk(&tile[kCountBytes + kHeaderBytes + chunk * (kHeaderBytes + kChunkBytes)], sums);
  }
  return std::accumulate(sums.begin(), sums.end(), 0.0);
}

// There is one thread for each buffer.
double sum_file(const char* path, std::vector<std::vector<char>>& buffers) {
  const int file = open(path, O_RDONLY);
  std::atomic<size_t> next_tile = 0;
  std::vector<double> sums(buffers.size());
  std::vector<std::thread> threads;
  for (size_t thread = 0; thread < buffers.size(); ++thread)
    threads.emplace_back([&, thread] { sums[thread] = sum_tiles(file, next_tile, buffers[thread]); });
  for (std::thread& thread : threads) thread.join();
  close(file);
  return std::accumulate(sums.begin(), sums.end(), 0.0);
}

}  // namespace

int main(int count, char** arguments) {
  if (count < 4) return 2;
  std::vector buffers(std::strtoul(arguments[2], nullptr, 10), std::vector<char>(kTileBytes));
  std::chrono::duration<double> best = std::chrono::hours(1);
  double answer = 0;
  for (int runs = std::atoi(arguments[1]); runs > 0; --runs) {
    const auto start = std::chrono::steady_clock::now();
    answer = 0;
    for (int place = 3; place < count; ++place) answer += sum_file(arguments[place], buffers);
    best = std::min<std::chrono::duration<double>>(best, std::chrono::steady_clock::now() - start);
  }
  std::printf("{\"seconds\": %g, \"answer\": [%.17g]}\n", best.count(), answer);
}
