// Runs a grid: one block at a time, and in it one warp at a time from barrier to barrier.
#include <numeric>
#include <random>

#include "program.h"

enum Special { TID, LANE, WARP, CTAID_X, CTAID_Y, CTAID_Z, SPECIALS };  // the first slots, as in ptx.py
constexpr u64 PATIENCE = 1 << 28;  // instructions between two barriers
struct Span { const char* name; u64 begin, end; };

struct Request {  // as in native.py
  u64 grid[3], warps, shared_bytes, seed, registers, constant_count;
  const u64* constants;
  u64 span_count;
  const Span* spans;
};

// The most instructions that one warp ran in one block, and that one block ran in all.
struct Longest { u64 warp, block; };

// Runs the lanes with the lowest PC, until the warp reaches a barrier (true) or ends (false).
static bool advance(const Program& program, Warp& warp) {
  u64 deadline = warp.counters.instructions + PATIENCE;
  for (u32 parked = 0; warp.live;) {
    if (parked == warp.live) throw Fault{"deadlock", "the lanes of a warp wait at different instructions"};
    if (warp.counters.instructions > deadline) throw Fault{"deadlock", "the warp never reaches a barrier or its end"};
    int &pc = warp.pc, rejoin = INT32_MAX;
    u32 active = 0;
    pc = INT32_MAX;
    FOR_LANES(lane, warp.live & ~parked) pc = std::min(pc, warp.lane_pcs[lane]);
    FOR_LANES(lane, warp.live) {
      if (warp.lane_pcs[lane] == pc) active |= 1u << lane;
      if (warp.lane_pcs[lane] > pc) rejoin = std::min(rejoin, warp.lane_pcs[lane]);
    }
    auto send = [&](u32 lanes, int target) { FOR_LANES(lane, lanes) warp.lane_pcs[lane] = target; };
    for (parked &= ~active;; pc++) {
      if (pc == rejoin) { send(active, pc); break; }
      const Instruction& now = program.instructions[pc];
      if (now.kind >= Instruction::Collective && active != warp.live) { send(active, pc), parked |= active; break; }
      u32 mask = now.guard < 0 ? active : active & (warp.ballot(now.guard) ^ -now.negated);
      warp.counters.instructions++;
      if (!mask) continue;
      now.step(warp, mask);
      if (now.kind == Instruction::Plain || now.kind == Instruction::Collective) continue;
      send(active, pc + 1);
      if (now.kind == Instruction::Barrier) return true;
      if (now.kind == Instruction::Branch) send(mask, now.target);
      else warp.live &= ~mask, parked = 0;
      break;
    }
  }
  return false;
}

struct Launch {
  const Program& program;
  const Request& request;
  Counters& counters;
  Longest& longest;
  Memory memory = {};
  std::vector<u8> shared = std::vector<u8>(request.shared_bytes);
  std::deque<Warp> warps = {};
  std::mt19937_64 random = std::mt19937_64(request.seed);
  Warp* current = nullptr;

  // Seed 0 is the natural order, 1 its reverse, and any other a shuffle.
  std::vector<u32> order(u64 count) {
    std::vector<u32> result(count);
    std::iota(result.begin(), result.end(), 0);
    if (request.seed == 1) std::ranges::reverse(result);
    if (request.seed > 1) std::ranges::shuffle(result, random);
    return result;
  }

  void prepare() {
    // NaN in every format, or a huge number: a maximum would drop the one, and a minimum the other.
    memory.poison = request.seed % 2 ? 0x7b7b7b7b7b7b7b7b : ~0ull;
    auto [global_shift, shared_shift] = program.grains.shifts;
    memory.regions.emplace_back("shared memory", SHARED_BASE, SHARED_BASE + shared.size(), shared.data(), shared_shift);
    for (const Span* span = request.spans; span < request.spans + request.span_count; span++)
      memory.regions.emplace_back(span->name, span->begin, span->end, (u8*)span->begin, global_shift);
    for (int index = 0; index < int(request.warps); index++) {
      Warp& warp = warps.emplace_back(Warp{memory, counters, index});
      warp.registers.resize(request.registers + request.constant_count);
      for (u64 n = 0; n < request.constant_count; n++) warp[request.registers + n].fill(request.constants[n]);
      for (int lane = 0; lane < 32; lane++) warp[TID][lane] = index * 32 + lane, warp[LANE][lane] = lane;
      warp[WARP].fill(index);
    }
  }

  void run_block(u64 block) {
    std::ranges::fill(shared, memory.poison);
    for (Warp& warp : warps) {
      std::memset(&warp[SPECIALS], u8(memory.poison), (request.registers - SPECIALS) * sizeof(Row));
      for (u64 axis = 0, rest = block; axis < 3; rest /= request.grid[axis++])
        warp[CTAID_X + axis].fill(rest % request.grid[axis]);
      std::ranges::fill(warp.lane_pcs, 0);
      warp.live = ALL_LANES, warp.copies = {}, warp.products = {};
    }
    std::vector<u64> by_warp(warps.size());
    const u64 before_block = counters.instructions;
    for (memory.block_began = ++memory.now;; memory.now++, counters.barriers++) {
      Warp* waiting = nullptr;
      for (u32 index : order(warps.size())) {
        const u64 before = counters.instructions;
        if (advance(program, *(current = &warps[index]))) waiting = current;
        longest.warp = std::max(longest.warp, by_warp[index] += counters.instructions - before);
      }
      longest.block = std::max(longest.block, counters.instructions - before_block);
      if (!waiting) return;
      current = waiting;
      for (Warp& warp : warps)
        if (warp.pc != waiting->pc)
          throw Fault{"deadlock", text("warp ", warp.index, " does not come to this barrier")};
    }
  }
};

static std::string identity(Warp& warp) {
  return text(" (block ", warp[CTAID_X][0], ",", warp[CTAID_Y][0], ",", warp[CTAID_Z][0], ", warp ", warp.index, ")");
}

extern "C" Program* ptxsim_load(const char* listing) { return new Program(listing); }
extern "C" void ptxsim_unload(Program* program) { delete program; }

// Returns a line for each finding: its kind, its instruction, the other instruction of a race, and details.
extern "C" const char* ptxsim_run(const Program* program, const Request* request, Counters* counters,
                                  Longest* longest) {
  static thread_local std::string findings;
  findings.clear();
  Launch launch{*program, *request, *counters, *longest};
  try {
    launch.prepare();
    for (u32 block : launch.order(request->grid[0] * request->grid[1] * request->grid[2])) launch.run_block(block);
  } catch (const Fault& fault) {
    Warp* warp = launch.current;
    findings = text(fault.kind, '\t', warp ? warp->pc : -1, "\t-1\t", fault.detail, warp ? identity(*warp) : "", '\n');
  }
  for (auto& [pcs, detail] : launch.memory.races)
    findings += text("race\t", pcs.first, '\t', pcs.second, '\t', detail, '\n');
  return findings.c_str();
}
