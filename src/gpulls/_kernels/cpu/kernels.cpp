// The kernels on SIMD lanes. Compiled once for each instruction set.
#include "tile.h"

#include "../tasks.h"

namespace gpulls {
namespace {

constexpr int kNarrowColumns = 4;

// One thread's share of a job, and the Group of tasks.h.
template <class T>
struct Runner : Group<kLanes<T>> {
  using V = Lanes<T>;
  static constexpr int L = kLanes<T>;
  using Counts = Vector<Index, L>;
  template <class E>
  using Cursor = gpulls::Cursor<E, T>;
  using Integers = Vector<std::int32_t, L>;

  using Group<L>::job;
  const Request& request;
  Worker& worker;
  const Work<V> work;
  Tile<T> b_tile, weights_tile;
  int *const a_offsets, *const b_offsets;  // for load_matrix
  Lookahead lookahead;
  Counts n_obs = {};
  int unchecked = 0;  // multiplications per row of a block, since the last checkpoint

  static Index work_bytes(const Job& job) {
    const Request& request = job.request;
    return (Work<V>(request, job.form, nullptr).size + tiles_size(job)) * sizeof(V) +
           Index(listed_rows(job)) * (request.n + request.k) * sizeof(int);
  }

  static Index tiles_size(const Job& job) {
    return Tile<T>::size(job, kB) + Tile<T>::size(job, kWeights);
  }

  static int listed_rows(const Job& job) {
    return job.form == Form::kFactored ? 0 : job.request.block_rows;
  }

  Runner(const Job& job, void* space, Worker& worker)
      : Group<L>(job),
        request(job.request),
        worker(worker),
        work(request, job.form, static_cast<V*>(space)),
        b_tile(job, kB, static_cast<V*>(space) + work.size),
        weights_tile(job, kWeights, static_cast<V*>(space) + work.size + Tile<T>::size(job, kB)),
        a_offsets(reinterpret_cast<int*>(static_cast<V*>(space) + work.size + tiles_size(job))),
        b_offsets(a_offsets + listed_rows(job) * request.n) {
    const int row = work.rows().row_stride, column = work.rows().column_stride;
    for (int i = 0; i < listed_rows(job); ++i) {
      for (int j = 0; j < request.n; ++j) a_offsets[i * request.n + j] = i * row + j * column;
      for (int k = 0; k < request.k; ++k) b_offsets[i * request.k + k] = i * row + k * column;
    }
  }

  GPULLS_INLINE static void load_rows(const Input<T>& from, Index first, int count, int columns,
                                      Index column_stride, Strided<V> into, const int* offsets) {
    const Index row_stride = from.operand.core[0];
    load_matrix(from, first * row_stride, count, columns, row_stride, column_stride, into, offsets);
  }

  // The same for an operand that has a tile.
  GPULLS_INLINE void load_series(Tile<T>& tile, const Input<T>& from, Index first, int count,
                                 int columns, Strided<V> into, const int* offsets) {
    if (const V* rows = tile.rows(*this, from)) {
      for (int i = 0; i < count; ++i) into(i, 0).raw = rows[first + i].raw;
    } else {
      load_rows(from, first, count, columns, from.operand.rhs, into, offsets);
    }
  }

  template <class Entry>
  GPULLS_INLINE static void store_rows(const Cursor<T>& to, Index first, int rows, int columns,
                                       Index column_stride, Entry entry) {
    const Index row_stride = to.operand.core[0];
    store_matrix(to, first * row_stride, rows, columns, row_stride, column_stride, entry);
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

  GPULLS_INLINE Pause pause() { return {&lookahead}; }

  GPULLS_INLINE void stay_responsive() {
    unchecked += (request.n + 16) * (request.n + request.k);
    if (unchecked < 1 << 16) return;
    unchecked = 0;
    checkpoint(worker);
  }

  struct Source {
    Runner& runner;
    const Input<T> a{runner, kA}, b{runner, kB}, weights{runner, kWeights};

    GPULLS_INLINE explicit Source(Runner& runner) : runner(runner) {
      runner.follow(a, runner.request.n);
      runner.follow(b, runner.request.k);
      runner.follow(weights, 1);
    }

    GPULLS_INLINE Pause pause() const { return runner.pause(); }

    GPULLS_INLINE void fetch(Index first, int count, Strided<V> into, V* weight) const {
      const Request& request = runner.request;
      if (first > 0) runner.stay_responsive();
      runner.load_rows(a, first, count, request.n, a.operand.core[1], into, runner.a_offsets);
      into.data = &into(0, request.n);
      runner.load_series(runner.b_tile, b, first, count, request.k, into, runner.b_offsets);
      if (request.weighted) {
        runner.load_series(runner.weights_tile, weights, first, count, 1, {weight, 1, 0}, nullptr);
      }
    }

    GPULLS_INLINE void tally(V present, bool restart) const {
      if (restart) runner.n_obs = Counts{};
      runner.n_obs +=
          __builtin_convertvector(__builtin_convertvector(present.raw, Integers), Counts);
    }
  };

  GPULLS_INLINE V present() const { return __builtin_convertvector(n_obs, typename V::Raw); }

  GPULLS_INLINE auto column(const Input<T>& b) {
    follow(b, 1);
    return [this, &b](Index first, int count, V* into) {
      if (first > 0) stay_responsive();
      load_series(b_tile, b, first, count, 1, {into, 1, 0}, nullptr);
    };
  }

  GPULLS_INLINE void do_task(bool new_segment) {
    const Tasks<Runner> tasks(*this);
    const bool wide = job.form == Form::kWide;
    switch (job.kernel) {
      case Kernel::kQr:
        if (!wide && request.n <= kNarrowColumns && request.k == 1 && !request.penalised) {
          return with_constant<kNarrowColumns>(request.n, [&](auto n) GPULLS_LAMBDA {
            tasks.template narrow<decltype(n)::value>();
          });
        }
        return wide ? tasks.template wide<Householder>() : tasks.template tall<Householder>();
      case Kernel::kCholesky:
        return wide ? tasks.template wide<Cholesky>() : tasks.template tall<Cholesky>();
      case Kernel::kSvd:
        return tasks.svd();
      case Kernel::kNnls:
        return tasks.nnls();
      case Kernel::kFactored:
        return tasks.factored(new_segment);
      case Kernel::kReduce:
        return tasks.reduce();
      case Kernel::kMerge:
        return tasks.merge();
      case Kernel::kSolve:
        return tasks.solve();
      case Kernel::kFactorQr:
        return tasks.factor_qr();
      case Kernel::kFactorCholesky:
        return tasks.factor_cholesky();
      case Kernel::kFactorSvd:
        return tasks.factor_svd();
      case Kernel::kReflect:
        return tasks.reflect();
      case Kernel::kWhittaker:
      case Kernel::kGcv:
        if constexpr (sizeof(T) == 8) job.kernel == Kernel::kGcv ? tasks.gcv() : tasks.whittaker();
        return;
      case Kernel::kKalman:
        return tasks.kalman();
    }
  }

  void run() {
    const Index groups_per_segment = (job.segment + L - 1) / L;
    for (Index index, last; claim(worker, index, last);) {
      Index start = index / groups_per_segment * job.segment,
            within = index % groups_per_segment * L;
      for (bool new_segment = true; index < last; ++index) {
        this->move_to(start + within, int(smaller(Index(L), job.segment - within)));
        lookahead.restart();
        do_task(new_segment);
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
