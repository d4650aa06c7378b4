// The forward passes: of a chunk for the pickers, and of a whole batch.
#include "projection.h"

void project(const Chunk& chunk) {
  const Tokens tokens(chunk.head);
  if (!tokens.count) return;
  const Held held = {chunk.levels, nullptr, tile_stat(chunk, TOP, 0), chunk.stride};
  Team team(useful_threads(chunk.head, tokens));
  prefer_huge_pages(held, tiles_of(chunk), team);
  Projection projection(team, chunk, tokens, 0, tokens.count);
  projection.project(0, tiles_of(chunk), Window{held});
  projection.finish();
}

namespace {

void project_in_parts(Team& team, const PlainChunk& chunk, const Tokens& tokens, const Window& window) {
  for (int64_t first = 0; first < tokens.count; first += chunk.stride) {
    Projection projection(team, chunk, tokens, first, std::min(chunk.stride, tokens.count - first));
    projection.project(0, tiles_of(chunk), window);
    projection.finish();
  }
}

}  // namespace

void forward(const Head& head, const Held& held, float* stats) {
  const Tokens tokens(head);
  if (!tokens.count) return;
  const PlainChunk chunk(head, tokens, stats);
  Team team(useful_threads(head, tokens));
  prefer_huge_pages(held, tiles_of(chunk), team);
  project_in_parts(team, chunk, tokens, Window{held});
}

void write_logits(const Chunk& operands, const FullLogits& out) {
  const Tokens tokens(operands.head);
  PlainChunk chunk(operands.head, tokens, operands.stats);
  chunk.hidden = operands.hidden;
  chunk.weight = operands.weight;
  Team team(useful_threads(chunk.head, tokens));
  prefer_huge_pages(out.data, chunk.head.weight.rows * out.stride * sizeof(float), team);
  project_in_parts(team, chunk, tokens, Window{Held{}, 0, 0, out});
}
