// The kernels on SIMD lanes. Compiled once for each instruction set.
#include "group.h"

#include "../factored.h"
#include "../tall.h"
#include "../wide.h"

namespace gpulls {
namespace {

bool is_wide(const Job& job) {
  return (job.kernel == Kernel::kQr || job.kernel == Kernel::kCholesky) &&
         job.request.m < job.request.n;
}

// One thread's share of a job.
template <class T>
struct Runner {
  using V = Lanes<T>;
  static constexpr int L = kLanes<T>;
  using Counts = Vector<std::int64_t, L>;
  using Integers = Vector<std::int32_t, L>;

  const Job& job;
  const Request& request;
  Worker& worker;
  const Work<V> work;
  int *const a_offsets, *const b_offsets;  // for load_matrix
  Group<L> group;
  Lookahead lookahead;
  Counts n_obs = {};
  int unchecked = 0;  // multiplications per row of a block, since the last checkpoint

  static Index work_bytes(const Job& job) {
    const Request& request = job.request;
    return Work<V>(request, is_wide(job), nullptr).size * sizeof(V) +
           Index(request.block_rows) * (request.n + request.k) * sizeof(int);
  }

  Runner(const Job& job, void* space, Worker& worker)
      : job(job),
        request(job.request),
        worker(worker),
        work(request, is_wide(job), static_cast<V*>(space)),
        a_offsets(reinterpret_cast<int*>(static_cast<V*>(space) + work.size)),
        b_offsets(a_offsets + request.block_rows * request.n),
        group(job) {
    const int row = is_wide(job) ? work.block.stride : 1, column = work.block.stride / row;
    for (int i = 0; i < request.block_rows; ++i) {
      for (int j = 0; j < request.n; ++j) a_offsets[i * request.n + j] = i * row + j * column;
      for (int k = 0; k < request.k; ++k) b_offsets[i * request.k + k] = i * row + k * column;
    }
  }

  GPULLS_INLINE static void load_rows(const Input<T>& from, Index first, int count, int columns,
                                      Index column_stride, Strided<V> into, const int* offsets) {
    const Index row_stride = from.operand.core[0];
    load_matrix(from, first * row_stride, count, columns, row_stride, column_stride, into, offsets);
  }

  // Prefetches the next group's part of an operand, if its problems lie one after another.
  GPULLS_INLINE void follow(const Input<T>& from, int columns) {
    const Index entries = request.m * columns;
    if (from.step >= entries && from.step <= 2 * entries) {
      lookahead.follow(from.first, L * from.step * Index(sizeof(T)));
    }
  }

  struct Pause {
    Lookahead* lookahead;
    GPULLS_INLINE void operator()() const { lookahead->advance(); }
  };

  GPULLS_INLINE void stay_responsive() {
    unchecked += (request.n + 16) * (request.n + request.k);
    if (unchecked < 1 << 16) return;
    unchecked = 0;
    checkpoint(worker);
  }

  struct Source {
    Runner& runner;
    const Input<T> a{runner.group, kA}, b{runner.group, kB}, weights{runner.group, kWeights};

    GPULLS_INLINE explicit Source(Runner& runner) : runner(runner) {
      runner.follow(a, runner.request.n);
      runner.follow(b, runner.request.k);
      runner.follow(weights, 1);
    }

    GPULLS_INLINE Pause pause() const { return {&runner.lookahead}; }

    GPULLS_INLINE void fetch(Index first, int count, Strided<V> into, V* weight) const {
      const Request& request = runner.request;
      if (first > 0) runner.stay_responsive();
      runner.load_rows(a, first, count, request.n, a.operand.core[1], into, runner.a_offsets);
      into.data = &into(0, request.n);
      runner.load_rows(b, first, count, request.k, b.operand.rhs, into, runner.b_offsets);
      if (request.weighted) runner.load_rows(weights, first, count, 1, 0, {weight, 1, 0}, nullptr);
    }

    GPULLS_INLINE void tally(V present, bool restart) const {
      if (restart) runner.n_obs = Counts{};
      runner.n_obs +=
          __builtin_convertvector(__builtin_convertvector(present.raw, Integers), Counts);
    }
  };

  struct Sink {
    const Runner& runner;
    GPULLS_INLINE explicit Sink(const Runner& runner) : runner(runner) {}
    const Input<T> x{runner.group, kX}, rss{runner.group, kRss};
    const Cursor<std::int32_t, L> rank{runner.group, kRank};
    const Cursor<std::int64_t, L> n_obs{runner.group, kNObs};
    const Cursor<std::int8_t, L> status{runner.group, kStatus};

    GPULLS_INLINE void put(int k, const V* values, V sum, V found_rank, V code) const {
      for (int j = 0; j < runner.request.n; ++j) {
        x.set(k * x.operand.rhs + j * x.operand.core[0], values[j].raw);
      }
      rank.set(k * rank.operand.rhs, found_rank.raw);
      put_summary(k, sum, code);
    }

    GPULLS_INLINE void put_summary(int k, V sum, V code) const {
      rss.set(k * rss.operand.rhs, sum.raw);
      if (n_obs.operand.data) n_obs.set(k * n_obs.operand.rhs, runner.n_obs);
      status.set(k * status.operand.rhs, __builtin_convertvector(code.raw, Integers));
    }
  };

  // Calls visit(entry, operand, offset) for each entry of [R | C].
  template <class Visit>
  void each_entry(Triangle<V> triangle, Slot r_slot, Slot c_slot, Visit&& visit) const {
    const Input<T> r(group, r_slot), c(group, c_slot);
    for (int i = 0; i < triangle.n; ++i) {
      V* row = triangle.row(i);
      for (int j = i; j < triangle.n; ++j)
        visit(row[j], r, i * r.operand.core[0] + j * r.operand.core[1]);
      for (int k = 0; c.operand.data && k < request.k; ++k) {
        visit(row[triangle.n + k], c, k * c.operand.rhs + i * c.operand.core[0]);
      }
    }
  }

  // The same for the exponents of its columns.
  template <class Visit>
  void each_exponent(Visit&& visit) const {
    const Input<T> r(group, kRExponent), c(group, kCExponent);
    for (int j = 0; j < request.n; ++j) visit(work.exponent[j], r, j * r.operand.core[0]);
    for (int k = 0; k < request.k; ++k) visit(work.exponent[request.n + k], c, k * c.operand.rhs);
  }

  static void get(V& entry, const Input<T>& from, Index at) { entry = from.get(at); }
  // A failed problem's triangle means nothing, but it must be safe to compute with.
  static V finite_or_zero(V entry) { return select(is_finite(entry), entry, V(0)); }
  static void set(V entry, const Input<T>& to, Index at) { to.set(at, finite_or_zero(entry).raw); }

  GPULLS_INLINE V ridge() const {
    return request.penalised ? V(Input<T>(group, kRidge).get(0)) : V(0);
  }

  template <class Method>
  void lstsq() {
    Source source{*this};
    Sink sink{*this};
    if (is_wide(job)) {
      lstsq_wide<Method>(request, work, source, ridge(), sink);
    } else {
      lstsq_tall<Method>(request, work, source, ridge(), sink);
    }
  }

  // Slot kA holds Q, and kWeights the square roots of the weights.
  void factored(bool new_matrix) {
    const Input<T> q(group, kA), b(group, kB), root_weights(group, kWeights);
    if (new_matrix) each_entry(work.triangle, kR, kC, get);
    const Basis<T> basis{q.first, root_weights.first};
    follow(b, 1);
    Sink sink{*this};
    auto fetch = [&](Index first, int count, V* into) {
      if (first > 0) stay_responsive();
      load_rows(b, first, count, 1, 0, {into, 1, 0}, nullptr);
    };
    lstsq_factored(request, work, basis, Triangular<V>(work.triangle, work.reciprocal), fetch,
                   Pause{&lookahead}, sink);
  }

  void reduce() {
    Source source{*this};
    Rows<V, Source> rows{source, request, work, {work.block.data, 1, work.block.stride}};
    gpulls::reduce<Householder>(rows, work);
    each_entry(work.triangle, kR, kC, set);
    if (rows.scaled) each_exponent(set);
    const Sink sink{*this};
    for (int k = 0; k < request.k; ++k) {
      sink.put_summary(k, finite_or_zero(work.triangle.rss()[k]), work.status[k]);
    }
  }

  // Folds the triangle in slots kA and kB into that in kR and kC, and adds to kRss.
  void merge() {
    const Triangle<V> into = work.triangle, other = into.next();
    const Input<T> rss(group, kRss);
    each_entry(into, kR, kC, get);
    each_entry(other, kA, kB, get);
    for (int k = 0; k < request.k; ++k) {
      into.rss()[k] = rss.get(k * rss.operand.rhs);
      other.rss()[k] = V(0);
    }
    Householder::merge(into, other, work.block, Pause{&lookahead});
    each_entry(into, kR, kC, set);
    for (int k = 0; k < request.k; ++k) set(into.rss()[k], rss, k * rss.operand.rhs);
  }

  // Slots kRss, kNObs and kStatus come in as the triangle's, and go out as the answer's.
  void solve() {
    Sink sink{*this};
    each_entry(work.triangle, kR, kC, get);
    each_exponent(get);
    bool scaled = false;
    for (int c = 0; c < request.n + request.k; ++c) scaled |= any(!(work.exponent[c] == V(0)));
    for (int l = 0; l < L; ++l) n_obs[l] = *sink.n_obs.lane(l);
    for (int k = 0; k < request.k; ++k) {
      work.triangle.rss()[k] = sink.rss.get(k * sink.rss.operand.rhs);
      work.status[k] =
          __builtin_convertvector(sink.status.get(k * sink.status.operand.rhs), typename V::Raw);
    }
    Householder::measure(work.triangle, work.norm2);
    const V present = __builtin_convertvector(n_obs, typename V::Raw);
    gpulls::solve(TallSolver<Householder, V>{request, work, scaled, present, ridge()},
                  Pause{&lookahead}, sink);
  }

  void run() {
    const Index groups_per_segment = (job.segment + L - 1) / L;
    for (Index index, last; claim(worker, index, last);) {
      Index start = index / groups_per_segment * job.segment,
            within = index % groups_per_segment * L;
      for (bool new_segment = true; index < last; ++index) {
        group.move_to(start + within, int(smaller(Index(L), job.segment - within)));
        lookahead.restart();
        switch (job.kernel) {
          case Kernel::kQr:
            lstsq<Householder>();
            break;
          case Kernel::kCholesky:
            lstsq<Cholesky>();
            break;
          case Kernel::kFactored:
            factored(new_segment);
            break;
          case Kernel::kReduce:
            reduce();
            break;
          case Kernel::kMerge:
            merge();
            break;
          case Kernel::kSolve:
            solve();
            break;
        }
        within += L;
        new_segment = within >= job.segment;
        if (new_segment) start += job.segment, within = 0;
      }
    }
  }
};

Index work_bytes(const Job& job) {
  return job.single ? Runner<float>::work_bytes(job) : Runner<double>::work_bytes(job);
}

void run(const Job& job, void* space, Worker& worker) {
  if (job.single) {
    Runner<float>(job, space, worker).run();
  } else {
    Runner<double>(job, space, worker).run();
  }
}

}  // namespace

#if defined(GPULLS_AVX512)
const InstructionSet kAvx512 = {"avx512", kVectorBytes, work_bytes, run};
#elif defined(GPULLS_AVX2)
const InstructionSet kAvx2 = {"avx2", kVectorBytes, work_bytes, run};
#else
const InstructionSet kBaseline = {"baseline", kVectorBytes, work_bytes, run};
#endif

}  // namespace gpulls
