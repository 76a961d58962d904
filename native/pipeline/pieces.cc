// The loop over pieces: load what a piece needs of each input, run the program over it, and go on to the
// next. It is in C++ because steering each piece from JavaScript costs a tenth of the time of a sum.
#include "bridge/exports.h"
#include "kernels/machine.h"
#include "memory/registry.h"
#include "pipeline/block_grid.h"
#include "pipeline/box_reader.h"
#include "pipeline/inputs.h"

namespace tilewise {
namespace {

class PieceLoop {
 public:
  // The arguments are those of `runPieces` in src/core/addon-types.ts.
  explicit PieceLoop(const Call& call)
      : program_(call[0].resource<Program>()),
        pieces_(call[1]),
        order_(read_extents(call[2])),
        is_copy_(call[5].flag()),
        progress_(call[6], 2) {
    for (const Value& input : call[3].list()) {
      inputs_.push_back(Input::make(input));
      view_count_ += inputs_.back()->view_count();
    }
    for (const Value& output : call[4].list()) outputs_.push_back(StridedBuffer::read(output));
  }

  // Runs the pieces that are not done yet. A piece whose read fails has had no effect on any reduction.
  void run() {
    double& pieces_done = progress_.data[0];
    double& decoded_bytes = progress_.data[1];
    const Extents counts = pieces_.counts();
    Extents index(counts.size());
    const Extents first_cell = pieces_.box_at(index).start;
    double place = 0;
    do {
      if (place++ < pieces_done) continue;
      run_piece(pieces_.box_at(index), first_cell);
      pieces_done = place;
      for (const auto& input : inputs_) decoded_bytes += input->take_decoded_bytes();
    } while (step_index(index, counts));
  }

 private:
  void run_piece(const Box& piece, const Extents& first_cell) {
    std::vector<StridedBuffer> buffers(view_count_);
    for (const StridedBuffer& output : outputs_) buffers.push_back(output.moved(first_cell, piece.start));
    if (is_copy_ && inputs_.at(0)->copy_to(piece, buffers.back())) return;

    for (const auto& input : inputs_) input->bind(piece, order_, buffers);
    for (StridedBuffer& buffer : buffers) buffer = buffer.permuted(order_);
    run_program(*program_, permuted(piece.shape, order_), buffers);
  }

  const std::shared_ptr<Program> program_;
  const Grid pieces_;
  const Extents order_;
  const bool is_copy_;
  const Cells<double> progress_;
  std::vector<std::unique_ptr<Input>> inputs_;
  size_t view_count_ = 0;
  std::vector<StridedBuffer> outputs_;
};

Value run_pieces(const Call& call) {
  PieceLoop(call).run();
  return {};
}

Value read_box(const Call& call) {
  const Box box{read_extents(call[1]["start"]), read_extents(call[1]["shape"])};
  call[0].resource<BoxReader>()->read(box, memory_of(call[2]));
  return {};
}

Value copy_from_blocks(const Call& call) {
  const Box box{read_extents(call[1]["start"]), read_extents(call[1]["shape"])};
  BlockGrid(call[0], call[2].count()).copy(box, StridedBuffer::read(call[3]));
  return {};
}

}  // namespace

Exports pipeline_exports() {
  return {{"runPieces", run_pieces}, {"readBox", read_box}, {"copyFromBlocks", copy_from_blocks}};
}

}  // namespace tilewise
