// What each kernel does for one group of problems: those in the lanes of a vector, or of a warp.
//
// A Group has:
//   V, Counts           the number type, and 64-bit integers to match
//   request, work       as in work.h
//   job.operand         the operands, by slot
//   n_obs, present()    the exact count of rows, and the same as a V
//   Cursor<E>           made from (group, slot): an operand with entries of type E. It has
//   `operand`,
//                       get(at) and set(at, Counts), and read(at) and write(at, V) that convert
//   Source              made from the group: as in rows.h
//   pause()             as a Source's
//   stay_responsive()   a chance to be interrupted
//   column(b)           for a cursor on one right-hand side, the `fetch` of factored.h
//   store_rows(cursor, first, rows, columns, column_stride, entry)   writes entry(i, j) to row
//                       first + i
#pragma once

#include "factored.h"
#include "factors.h"
#include "kalman.h"
#include "least_norm.h"
#include "nonnegative.h"
#include "slots.h"
#include "tall.h"
#include "whittaker.h"
#include "wide.h"

namespace gpulls {

template <class Group>
struct Tasks {
  using V = typename Group::V;
  template <class E>
  using Cursor = typename Group::template Cursor<E>;
  using Numbers = Cursor<Scalar<V>>;

  Group& group;
  const Request& request;
  const Work<V>& work;

  GPULLS_INLINE explicit Tasks(Group& group)
      : group(group), request(group.request), work(group.work) {}

  struct Sink {
    const Group& group;
    const Numbers x{group, kX}, rss{group, kRss};
    const Cursor<int> rank{group, kRank};
    const Cursor<Index> n_obs{group, kNObs};
    const Cursor<signed char> status{group, kStatus};

    GPULLS_INLINE explicit Sink(const Group& group) : group(group) {}

    GPULLS_INLINE void put(int k, const V* values, int n, V sum, V found_rank, V code) const {
      for (int j : each(0, n)) {
        x.write(k * x.operand.rhs + j * x.operand.core[0], values[j]);
      }
      if (Alone alone{}) {
        rank.write(k * rank.operand.rhs, found_rank);
        put_summary(k, sum, code);
      }
    }

    GPULLS_INLINE void put_summary(int k, V sum, V code) const {
      rss.write(k * rss.operand.rhs, sum);
      if (n_obs.operand.data) n_obs.set(k * n_obs.operand.rhs, group.n_obs);
      status.write(k * status.operand.rhs, code);
    }
  };

  struct Read {
    GPULLS_INLINE void operator()(V& entry, const Numbers& from, Index at) const {
      entry = from.read(at);
    }
  };
  // A failed problem's triangle means nothing, but it must be safe to compute with.
  GPULLS_INLINE static V finite_or_zero(V entry) { return select(is_finite(entry), entry, V(0)); }
  struct Write {
    GPULLS_INLINE void operator()(V entry, const Numbers& to, Index at) const {
      to.write(at, finite_or_zero(entry));
    }
  };

  // Calls visit(entry, operand, offset) for each entry of [R | C].
  template <class Visit>
  GPULLS_OUTLINE void each_entry(Triangle<V> triangle, Slot r_slot, Slot c_slot,
                                 Visit visit) const {
    const Numbers r(group, r_slot), c(group, c_slot);
    GPULLS_ROLLED
    for (int i = 0; i < triangle.n; ++i) {
      V* row = triangle.row(i);
      for (int j : each(i, triangle.n)) {
        visit(row[j], r, i * r.operand.core[0] + j * r.operand.core[1]);
      }
      for (int k : each(0, triangle.width - triangle.n)) {
        visit(row[triangle.n + k], c, k * c.operand.rhs + i * c.operand.core[0]);
      }
    }
  }

  // The same for a number for each right-hand side.
  template <class Visit>
  GPULLS_OUTLINE void each_rhs(V* values, Slot slot, Visit visit) const {
    const Numbers numbers(group, slot);
    for (int k : each(0, request.k)) visit(values[k], numbers, k * numbers.operand.rhs);
  }

  // The same for the exponents of the columns.
  template <class Visit>
  GPULLS_OUTLINE void each_exponent(V* exponent, Slot r_slot, Slot c_slot, Visit visit) const {
    const Numbers r(group, r_slot);
    for (int j : each(0, request.n)) visit(exponent[j], r, j * r.operand.core[0]);
    each_rhs(exponent + request.n, c_slot, visit);
  }

  GPULLS_INLINE V ridge() const {
    return request.penalised ? Numbers(group, kRidge).read(0) : V(0);
  }

  template <class Method>
  GPULLS_OUTLINE void tall() const {
    typename Group::Source source{group};
    Sink sink{group};
    Rows<V, typename Group::Source> rows{source, request, work};
    lstsq_tall<Method>(request, work, rows, ridge(), sink);
  }

  // The same for N columns, one right-hand side and no ridge. For the CPU, which otherwise learns
  // the shape at run time: with so few columns the loops would cost more than what is in them.
  template <int N>
  GPULLS_FLAT void narrow() const {
    typename Group::Source source{group};
    Sink sink{group};
    Rows<V, typename Group::Source> rows{source, request, work};
    Request known = request;
    known.n = N, known.k = 1, known.penalised = false;
    V norm2[N + 1], status[1], reciprocal[N], noise[N], x[N], y[N];  // fit for registers
    Work<V> own = work;
    own.triangle.n = N, own.triangle.width = N + 1;
    own.norm2 = norm2, own.status = status, own.reciprocal = reciprocal, own.noise = noise;
    own.x = x, own.y = y;
    lstsq_tall<InlineHouseholder>(known, own, rows, V(0), sink);
  }

  template <class Method>
  GPULLS_OUTLINE void wide() const {
    typename Group::Source source{group};
    Sink sink{group};
    lstsq_wide<Method>(request, work, source, ridge(), sink);
  }

  GPULLS_OUTLINE void svd() const {
    typename Group::Source source{group};
    Sink sink{group};
    lstsq_by_svd(request, work, source, ridge(), sink);
  }

  GPULLS_OUTLINE void nnls() const {
    typename Group::Source source{group};
    Sink sink{group};
    nonnegative(request, work, source, ridge(), sink,
                [&]() GPULLS_LAMBDA { group.stay_responsive(); });
  }

  // Slot kA holds Q, and kWeights the square roots of the weights.
  GPULLS_OUTLINE void factored(bool new_matrix) const {
    const Numbers q(group, kA), b(group, kB), root_weights(group, kWeights);
    if (new_matrix) each_entry(work.triangle, kR, kC, Read{});
    const Basis<Scalar<V>> basis{q.first, request.weighted ? root_weights.first : nullptr};
    Sink sink{group};
    lstsq_factored(request, work, basis, Triangular<V>(work.triangle, work.reciprocal),
                   group.column(b), group.pause(), sink);
  }

  GPULLS_OUTLINE void reduce() const {
    using Source = typename Group::Source;
    Source source{group};
    Rows<V, Source> rows{source, request, work};
    gpulls::reduce<Householder>(rows, work);
    each_entry(work.triangle, kR, kC, Write{});
    if (rows.scaled) each_exponent(work.exponent, kRExponent, kCExponent, Write{});
    const Sink sink{group};
    for (int k : each(0, request.k)) {
      sink.put_summary(k, finite_or_zero(work.triangle.rss()[k]), work.status[k]);
    }
  }

  // Folds the triangle in the slots named for A and B into that in the slots named for R and C.
  GPULLS_OUTLINE void merge() const {
    const Triangle<V> into = work.triangle, other = into.next();
    each_entry(into, kR, kC, Read{});
    each_entry(other, kA, kB, Read{});
    each_rhs(into.rss(), kRss, Read{});
    each_rhs(other.rss(), kBRss, Read{});
    each_exponent(work.exponent, kRExponent, kCExponent, Read{});
    each_exponent(work.scale, kAExponent, kBExponent, Read{});
    align(into, work.exponent, other, work.scale);
    Householder::merge(into, other, work.block, group.pause());
    each_entry(into, kR, kC, Write{});
    each_rhs(into.rss(), kRss, Write{});
    each_exponent(work.exponent, kRExponent, kCExponent, Write{});
  }

  // Slots kRss, kNObs and kStatus come in as the triangle's, and go out as the answer's.
  GPULLS_OUTLINE void solve() const {
    Sink sink{group};
    each_entry(work.triangle, kR, kC, Read{});
    each_rhs(work.triangle.rss(), kRss, Read{});
    each_exponent(work.exponent, kRExponent, kCExponent, Read{});
    Mask<V> scaled = V(0) < V(0);
    for (int c = 0; c < request.n + request.k; ++c) scaled = scaled | !(work.exponent[c] == V(0));
    group.n_obs = sink.n_obs.get(0);
    for (int k : each(0, request.k)) work.status[k] = sink.status.read(k * sink.status.operand.rhs);
    Householder::measure(work.triangle, work.norm2);
    gpulls::solve(TallSolver<Householder, V>{request, work, any(scaled), group.present(), ridge()},
                  group.pause(), sink);
  }

  struct Output {
    const Group& group;

    template <class Entry>
    GPULLS_INLINE void put(Slot slot, int rows, int columns, Entry entry) const {
      const Numbers to(group, slot);
      group.store_rows(to, 0, rows, columns, to.operand.core[1], entry);
    }
    GPULLS_INLINE void put_vector(Slot slot, int count, const V* values, V blank) const {
      put(slot, count, 1, [=](int i, int) GPULLS_LAMBDA { return values[i] + blank; });
    }
    GPULLS_INLINE void finish(V status) const {
      if (Alone alone{}) Cursor<signed char>(group, kStatus).write(0, status);
    }
  };

  GPULLS_OUTLINE void factor_qr() const {
    typename Group::Source source{group};
    gpulls::factor_qr(request, work, source, Output{group});
  }

  GPULLS_OUTLINE void factor_cholesky() const {
    typename Group::Source source{group};
    gpulls::factor_cholesky(request, work, source, Output{group});
  }

  GPULLS_OUTLINE void factor_svd() const {
    typename Group::Source source{group};
    gpulls::factor_svd(request, work, source, Output{group});
  }

  // Q·B or Qᵀ·B to kImage. Slots kA, kGain and kDiagonal hold what factor_qr wrote.
  GPULLS_OUTLINE void reflect() const {
    const int m = int(request.m), n = request.n;
    typename Group::Source source{group};
    source.fetch(0, m, work.rows(), nullptr);
    const Reflections<V> q{work.block, m, n, work.reciprocal, work.noise};
    const Numbers gain(group, kGain), sign(group, kDiagonal), image(group, kImage);
    for (int j : each(0, n)) {
      q.gain[j] = gain.read(j * gain.operand.core[0]);
      q.sign[j] = sign.read(j * sign.operand.core[0]);
    }
    q.apply(n, n + request.k, request.adjoint, group.pause());
    const Block<V> b{work.block.column(n), work.block.stride};
    group.store_rows(image, 0, m, request.k, image.operand.rhs,
                     [=](int i, int k) GPULLS_LAMBDA { return b.column(k)[i]; });
  }

  // Slot kA holds the spans, kB the series, and kRidge lam.
  GPULLS_OUTLINE void whittaker() const {
    const typename Group::Source source{group};
    const Numbers image(group, kImage);
    Whittaker<V, typename Group::Source> series{request, work, source, ridge()};
    series.survey();
    series.smooth(image, [&](Index first, int count, const V* z) GPULLS_LAMBDA {
      group.store_rows(image, first, count, 1, 0, [=](int i, int) GPULLS_LAMBDA { return z[i]; });
    });
    Output{group}.finish(series.status);
  }

  // The same slots. The score goes to kRss.
  GPULLS_OUTLINE void gcv() const {
    const typename Group::Source source{group};
    Whittaker<V, typename Group::Source> series{request, work, source, ridge()};
    series.survey();
    const V score = series.gcv_score();
    if (Alone alone{}) Numbers(group, kRss).write(0, score);
  }

  // Slot kStatus comes in as that of the model. The log-likelihood goes to kRss.
  GPULLS_OUTLINE void kalman() const {
    Kalman<Group> series(group, Cursor<signed char>(group, kStatus).read(0));
    const V loglike = series.smooth();
    if (Alone alone{}) Numbers(group, kRss).write(0, loglike);
    Output{group}.finish(series.status);
  }
};

}  // namespace gpulls
